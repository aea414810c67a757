# @package _global_
# Which optimizer is better at equal cost? Each gets the same gradient evaluations, the same decay
# over them, and 12 trials: 4 step sizes for each of 3 batch sizes, chosen so that a step costs
# about 16, 64 or 256 gradient evaluations. The winners on validation data run on fresh seeds.
defaults:
  - override /decay: cosine

hydra:
  mode: MULTIRUN

default_budget: [passes, 10]

sweep:
  name: fair
  equal_trials: true
  seeds: [1, 2, 3]
  optimizers: [snvrg, scsg, sgd, momentum, adam]
  grids:
    snvrg: {lr: [0.003, 0.01, 0.03, 0.1], batch_size: [64, 256, 1024], ratio: [4]}
    scsg: {lr: [0.01, 0.03, 0.1, 0.3], batch_size: [32, 128, 512], ratio: [4]}
    sgd: {lr: [0.01, 0.03, 0.1, 0.3], batch_size: [16, 64, 256]}
    momentum: {lr: [0.003, 0.01, 0.03, 0.1], batch_size: [16, 64, 256]}
    adam: {lr: [0.0003, 0.001, 0.003, 0.01], batch_size: [16, 64, 256]}
    # Add these with optimizer=. Their batches follow the same rule.
    snvrg_adam: {lr: [0.0003, 0.001, 0.003, 0.01], batch_size: [64, 256, 1024]}
    snvrg_adam_late: {lr: [0.0003, 0.001, 0.003, 0.01], batch_size: [1024, 4096, 16384]}
    snvrg_momentum: {lr: [0.003, 0.01, 0.03, 0.1], batch_size: [64, 256, 1024]}
