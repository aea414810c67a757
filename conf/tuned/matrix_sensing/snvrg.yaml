# @package _global_
defaults:
  - /tuned/matrix_sensing/gd@_global_
  - _self_
# The paper's batches (n, n/5, 100), with a smaller last one below d = 50.
optimizer:
  batch_sizes:
    - ${dataset.samples}
    - ${calc:'4 * ${dataset.dim}'}
    - ${calc:'min(100, 2 * ${dataset.dim})'}
