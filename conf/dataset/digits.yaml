# @package _global_
# The 8×8 digits that ship with scikit-learn.
dataset:
  name: digits
  _target_: snvrg.data.digits.Digits
  train_size: null
  val_fraction: 0.1

default_budget: [epochs, 30]
