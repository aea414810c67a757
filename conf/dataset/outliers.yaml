# @package _global_
defaults:
  - override /model: linear
  - override /loss: tukey
  - override /decay: none

dataset:
  name: outliers
  _target_: snvrg.data.generated.Outliers

default_budget: [passes, 30]
