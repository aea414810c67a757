# torch's AdamW.
name: adamw
_target_: torch.optim.AdamW
lr: 0.001
batch_size: 32
weight_decay: 0.01  # decoupled, and so not in train_loss
