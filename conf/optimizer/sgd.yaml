# torch's SGD.
name: sgd
_target_: snvrg.training.methods.baselines.SGD
lr: 0.1
batch_size: 32
weight_decay: 0.0
