# @package _global_
# The Hessian's largest eigenvalue is about 4·(√d + √3)², so step sizes fall as 1/d.
optimizer:
  lr: ${calc:'0.06 / (${dataset.dim} + 10)'}
