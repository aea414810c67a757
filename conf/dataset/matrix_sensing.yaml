# @package _global_
# The paper's generated problem with saddles.
defaults:
  - override /model: low_rank
  - override /decay: none

dataset:
  name: matrix_sensing
  _target_: snvrg.data.matrix_sensing.MatrixSensing
  dim: 50
  rank: 3
  samples: ${calc:'20 * ${dataset.dim}'}
  stream: false  # true: fresh sensing matrices in every batch, with grad_evals= as the budget

default_budget: [passes, 3000]
