# The nested estimator under Adam.
defaults:
  - snvrg
  - _self_

name: snvrg_adam
_target_: snvrg.training.methods.beyond.NestedAdam
lr: 0.001
betas: [0.9, 0.999]
eps: 1.0e-8
coefficient: 0.5  # on the correction: 0 to 1, or estimated
final_coefficient: null
plain_passes: 0
reshuffle: false
