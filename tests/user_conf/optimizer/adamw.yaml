name: adamw
_target_: torch.optim.AdamW
lr: 0.01
batch_size: 32
