# @package _global_
defaults:
  - /tuned/matrix_sensing/gd@_global_
  - _self_
optimizer:
  ratio: 10
