# @package _global_
defaults:
  - /tuned/matrix_sensing/snvrg_neon@_global_
  - /tuned/matrix_sensing/scsg@_global_
  - _self_
