# The nested estimator under SGD with momentum.
defaults:
  - snvrg
  - _self_

name: snvrg_momentum
_target_: snvrg.training.methods.beyond.NestedMomentum
lr: 0.01
momentum: 0.9
coefficient: 1.0  # on the correction: 0 to 1, or estimated
final_coefficient: null
plain_passes: 0
reshuffle: false
