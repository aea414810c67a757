# MARS-AdamW (Yuan et al., 2024), at its authors' defaults.
name: mars
_target_: snvrg.training.methods.mars.MARS
lr: 0.003
batch_size: 32
betas: [0.95, 0.99]
eps: 1.0e-8
gamma: 0.025
exact: false  # true: the previous point's gradient on the same batch, at twice the cost
weight_decay: 0.0  # decoupled, and so not in train_loss
