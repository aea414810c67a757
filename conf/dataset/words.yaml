# @package _global_
# Generated sparse logistic regression.
defaults:
  - override /model: binary
  - override /decay: none

dataset:
  name: words
  _target_: snvrg.data.generated.Words

default_budget: [passes, 30]
