# @package _global_
defaults:
  - /tuned/matrix_sensing/snvrg@_global_
  - _self_
