# @package _global_
defaults:
  - override /model: transformer
  - override /loss: cross_entropy

dataset:
  name: python_docs
  _target_: snvrg.data.text.python_docs
  windows: 1000
  context: 32

default_budget: [passes, 10]
