# @package _global_
defaults:
  - /tuned/matrix_sensing/gd@_global_
  - _self_
optimizer:
  batch_size: ${calc:'min(100, 2 * ${dataset.dim})'}
