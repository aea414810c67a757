# Gradient descent.
defaults:
  - snvrg
  - _self_

name: gd
lr: 0.1
batch_size: full
ratio: 1
levels: 0
