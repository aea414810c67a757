# PAGE (Li et al., 2021).
name: page
_target_: snvrg.training.methods.beyond.PAGE
lr: 0.03
batch_size: full
inner_batch_size: 64
probability: null  # of a restart; by default inner_batch_size / (batch_size + inner_batch_size)
weight_decay: 0.0
