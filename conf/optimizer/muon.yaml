# Muon (Jordan et al., 2024), from torch 2.9 on. It takes the hidden matrices, and AdamW the rest.
name: muon
_target_: torch.optim.Muon
lr: 0.001
batch_size: 32
only_hidden: true
adjust_lr_fn: match_rms_adamw  # scales the steps so that one step size suits Muon and AdamW
weight_decay: 0.01  # decoupled, and so not in train_loss
