# @package _global_
# Your images, in a folder for each class.
defaults:
  - override /model: lenet

dataset:
  name: image_folder
  _target_: snvrg.data.image_folder.ImageFolder
  path: null  # a folder or an archive, with <class>/ or train/<class>/ inside
  size: 32
  channels: auto
  bits: auto  # or 8
  test_fraction: 0.2  # used only without a test/ folder
  train_size: null
  val_fraction: 0.0

default_budget: [passes, 30]
