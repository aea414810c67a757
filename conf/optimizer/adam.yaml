# torch's Adam.
name: adam
_target_: snvrg.training.methods.baselines.Adam
lr: 0.001
batch_size: 32
betas: [0.9, 0.999]
eps: 1.0e-8
weight_decay: 0.0
