# STORM (Cutkosky and Orabona, 2019).
name: storm
_target_: snvrg.training.methods.beyond.STORM
lr: 0.1  # k
c: 100.0
w: 0.1
batch_size: 32
weight_decay: 0.0
