# @package _global_
# Generated linear regression with outliers.
defaults:
  - override /model: linear
  - override /loss: tukey
  - override /decay: none

dataset:
  name: outliers
  _target_: snvrg.data.generated.Outliers

default_budget: [passes, 30]
