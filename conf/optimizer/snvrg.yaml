# SNVRG, with two nested levels as in the paper's experiments.
name: snvrg
_target_: snvrg.training.methods.nested.Nested
lr: 0.03
batch_size: 256  # B
ratio: 4  # b
levels: 2  # K
batch_sizes: null  # B_0..B_K, in place of the three above
loop_lengths: null  # T_1..T_K
weight_decay: 0.0
