name: muon
_target_: torch.optim.Muon
lr: 0.01
batch_size: 32
