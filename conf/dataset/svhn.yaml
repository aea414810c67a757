# @package _global_
# SVHN.
defaults:
  - override /model: lenet

dataset:
  name: svhn
  _target_: snvrg.data.svhn.SVHN
  split: extra  # the paper's 531,131 images; or train
  train_size: null
  val_fraction: 0.0
  download: true
