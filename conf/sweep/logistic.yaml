# @package _global_
# Nonconvex logistic regression: the gradient evaluations that each method needs to bring the
# gradient's norm to 1e-4. Each gets 12 trials, and the quickest runs on fresh seeds.
defaults:
  - override /model: logistic
  - override /decay: none

hydra:
  mode: MULTIRUN

default_budget: [passes, 20]
stop_at:
  grad_norm: 1.0e-4

sweep:
  name: logistic
  select_by: grad_norm
  equal_trials: true
  seeds: [1, 2, 3]
  optimizers: [svrg, snvrg, snvrg_k3, sarah, page, storm]  # give sgd and adam decay=cosine
  grids:
    svrg:
      lr: &step_sizes [0.015, 0.03, 0.06]
      batch_sizes: [[full, 32], [full, 128]]
      loop_lengths: [[100], [300]]
    snvrg:
      lr: *step_sizes
      batch_sizes: [[full, 1024, 32], [full, 4096, 64]]
      loop_lengths: [[4, 32], [8, 32]]
    snvrg_k3:
      lr: *step_sizes
      batch_sizes: [[full, 4096, 512, 16], [full, 8192, 1024, 64]]
      loop_lengths: [[2, 4, 16], [4, 4, 16]]
    sarah:
      lr: *step_sizes
      batch_sizes: [[full, 64], [full, 224]]
      loop_lengths: [[100], [224]]
    page: {lr: *step_sizes, inner_batch_size: [64, 224], probability: [0.004, 0.01]}
    storm: {lr: [0.03, 0.1, 0.3], batch_size: [64, 512], c: [3.0, 30.0]}
    sgd: {lr: [0.001, 0.003, 0.01], batch_size: [32, 64, 256, 1024]}
    adam: {lr: [0.00003, 0.0001, 0.0003], batch_size: [32, 64, 256, 1024]}
