# One nested level (Lei et al., 2017).
defaults:
  - snvrg
  - _self_

name: scsg
lr: 0.1
ratio: 8
levels: 1
