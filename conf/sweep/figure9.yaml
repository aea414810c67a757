# @package _global_
# The paper's Figure 9. Each method tries the same step sizes, and the one that recovers the matrix
# in the fewest gradient evaluations runs on three fresh problems.
defaults:
  - override /dataset: matrix_sensing

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      dataset.dim: 50,100

default_budget: [passes, 600]
log_every: 4
threads: 1  # so that seconds are CPU time
stop_at:
  recovery_error: 1.0e-5

sweep:
  name: figure9
  equal_trials: true
  seeds: [1, 2, 3]
  grids:
    snvrg: &step_sizes {lr: [0.00025, 0.0005, 0.001, 0.002, 0.004, 0.008]}
    snvrg_neon: &as_in_the_paper {<<: *step_sizes, search: [oja], first_tolerance: [null]}
    scsg_neon: *as_in_the_paper
    nsgd: *step_sizes
