# @package _global_
# Generated linear regression, with a known minimum.
defaults:
  - override /model: linear
  - override /decay: none

dataset:
  name: least_squares
  _target_: snvrg.data.least_squares.LeastSquares
  dim: 20
  samples: 2000
  condition: 10
  noise: 0.5

default_budget: [passes, 100]
