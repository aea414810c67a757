# @package _global_
defaults:
  - /tuned/matrix_sensing/sgd@_global_
  - _self_
