# @package _global_
dataset:
  name: table
  _target_: snvrg.data.table.Table
  path: null  # CSV, NPZ or LIBSVM
  test_path: null
  test_fraction: 0.2  # used only without test samples
  train_size: null
  val_fraction: 0.0
  standardize: true
  # For CSV. null detects it.
  label: null
  ignore: []
  header: null
  delimiter: null
  decimal: null
  encoding: null

default_budget: [passes, 100]
