# @package _global_
# Your LIBSVM file, sparse and with its values as given.
defaults:
  - override /model: linear
  - override /decay: none

dataset:
  name: libsvm
  _target_: snvrg.data.libsvm.Libsvm
  path: null  # plain, .gz, .bz2 or .xz
  test_path: null
  test_fraction: 0.0  # used only without a test_path
  train_size: null
  val_fraction: 0.0
  equal_rows: auto  # or together, or independent
  task: auto  # or classification, or regression
  features: null  # by default, the largest index
  encoding: null

default_budget: [passes, 30]
