# @package _global_
# The grid search of the paper's section 9.1. It counts epochs, which cost each method differently.
defaults:
  - override /decay: step

hydra:
  mode: MULTIRUN

sweep:
  name: paper_grid
  seeds: [1, 2, 3]
  grids:
    snvrg: {lr: [0.01, 0.1, 1.0], batch_size: &sizes [256, 512, 1024, 2048], ratio: [2, 4, 8]}
    scsg: {lr: [0.01, 0.1, 1.0], batch_size: *sizes, ratio: [2, 4, 8]}
    sgd: {lr: [0.01, 0.1, 1.0], batch_size: *sizes}
    momentum: {lr: [0.01, 0.1, 1.0], batch_size: *sizes}
    adam: {lr: [0.0001, 0.001, 0.01], batch_size: *sizes}
