# The nested estimator under SGD with momentum.
defaults:
  - snvrg
  - _self_

name: snvrg_momentum
_target_: snvrg.training.methods.beyond.NestedMomentum
lr: 0.02
batch_size: 512
momentum: 0.9
coefficient: 0.5  # on the correction: 0 to 1, or estimated
final_coefficient: null
plain_passes: 0
reshuffle: false
