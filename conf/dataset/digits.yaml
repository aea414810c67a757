# @package _global_
dataset:
  name: digits
  _target_: snvrg.data.digits.Digits
  train_size: null
  val_fraction: 0.1

default_budget: [epochs, 30]
