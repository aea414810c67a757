# SGD with heavy-ball momentum.
defaults:
  - sgd
  - _self_

name: momentum
lr: 0.01
momentum: 0.9
