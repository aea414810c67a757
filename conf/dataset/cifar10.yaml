# @package _global_
# CIFAR-10.
defaults:
  - override /model: lenet

dataset:
  name: cifar10
  _target_: snvrg.data.cifar10.CIFAR10
  train_size: null
  val_fraction: 0.0
  download: true
