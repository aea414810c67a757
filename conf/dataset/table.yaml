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
  group_by: null  # a column whose rows stay on one side of every split
  order_by: null  # a column whose latest rows are held out
  equal_rows: auto  # or together, or independent
  standardize: true
  task: auto  # or classification, or regression
  categorical: null  # or one_hot
  categorical_columns: []  # categories, whatever they look like
  numeric_columns: []  # numbers, whatever they look like
  missing: null  # or drop, or mean
  missing_marks: []  # further spellings of a missing value
  # null detects it.
  label: null
  ignore: []
  header: null
  delimiter: null
  decimal: null
  encoding: null
  sheet: null

default_budget: [passes, 100]
