# @package _global_
# MNIST.
defaults:
  - override /model: lenet

dataset:
  name: mnist
  _target_: snvrg.data.mnist.MNIST
  train_size: 50000  # as in the paper; the other 10,000 are for validation
  val_fraction: 0.0
  download: true
