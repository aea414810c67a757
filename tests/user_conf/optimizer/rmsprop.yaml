name: rmsprop
_target_: torch.optim.RMSprop
lr: 0.01
batch_size: 32
