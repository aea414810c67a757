# @package _global_
defaults:
  - /tuned/matrix_sensing/sgd@_global_
  - _self_
optimizer:
  lr: ${calc:'0.01 / (${dataset.dim} + 10)'}
