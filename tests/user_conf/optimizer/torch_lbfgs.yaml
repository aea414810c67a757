name: torch_lbfgs
_target_: torch.optim.LBFGS
lr: 0.01
batch_size: 32
