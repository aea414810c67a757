# @package _global_
# Your text, as windows of bytes.
defaults:
  - override /model: transformer
  - override /loss: cross_entropy

dataset:
  name: text
  _target_: snvrg.data.text.byte_windows
  path: null  # any file
  context: 64  # the bytes in a sample
  val_fraction: 0.05  # the share for validation
  test_fraction: 0.05  # the share for testing, at the end of the file
  num_workers: 0  # the processes that load samples

default_budget: [passes, 10]
