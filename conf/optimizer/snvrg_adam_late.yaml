# Plain Adam for 8 passes, then one nested level. It is meant for a budget of 10 passes.
defaults:
  - snvrg_adam
  - _self_

name: snvrg_adam_late
batch_size: 1024
ratio: 64
levels: 1
plain_passes: 8
reshuffle: true
