# @package _global_
defaults:
  - /tuned/matrix_sensing/snvrg@_global_
  - _self_
# A saddle's negative eigenvalue is about −2·(√d − √3)², and the missing column's norm about √d.
optimizer:
  search: neon2  # as in Algorithms 4 and 5: this loss is smooth, and in float64
  tolerance: ${calc:'1e-5 * ${dataset.dim}'}
  # On a stream it has to be above the noise of a sampled gradient at the saddle.
  first_tolerance: ${calc:'(0.02 + 1.5 * ${dataset.stream}) * ${dataset.dim} ** 1.5'}
  search_lr: ${calc:'0.1 / (${dataset.dim} + 10)'}
  curvature_tolerance: ${calc:'0.2 * ${dataset.dim} ** 2 / (${dataset.dim} + 20)'}
  escape_step: ${calc:'0.3 * ${dataset.dim} ** 0.5'}
