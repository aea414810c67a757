# @package _global_
# The start of Python's language reference, as a text.
defaults:
  - override /model: transformer
  - override /loss: cross_entropy

dataset:
  name: python_docs
  _target_: snvrg.data.text.python_docs
  windows: 1000  # the number of training samples
  context: 32  # the bytes in a sample

default_budget: [passes, 10]
