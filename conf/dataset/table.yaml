# @package _global_
# Your table: CSV, xlsx, Parquet, ARFF, NPZ or LIBSVM.
dataset:
  name: table
  _target_: snvrg.data.table.Table
  path: null  # CSV, xlsx, Parquet, ARFF, NPZ or LIBSVM
  test_path: null
  test_fraction: 0.2  # used only without test samples
  train_size: null
  val_fraction: 0.0
  standardize: true
  task: auto  # or classification, or regression
  categorical: null  # or one_hot
  categorical_columns: []  # categories, whatever they look like
  missing: null  # or drop, or mean
  # null detects it.
  label: null
  ignore: []
  header: null
  delimiter: null
  decimal: null
  encoding: null
  sheet: null

default_budget: [passes, 100]
