# @package _global_
defaults:
  - override /model: transformer
  - override /loss: cross_entropy

dataset:
  name: text
  _target_: snvrg.data.text.byte_windows
  path: null  # any file
  context: 64  # the bytes in a sample
  val_fraction: 0.05
  test_fraction: 0.05
  num_workers: 0

default_budget: [passes, 10]
