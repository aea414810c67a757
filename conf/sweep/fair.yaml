# @package _global_
# Which optimizer is better at equal cost? Each gets the same gradient evaluations, the same decay
# over them, the same kind of sampling, and the same search for its step size and its batches. The
# search is repeated for each fresh seed, on which its winner on validation data then runs.
defaults:
  - override /decay: cosine

hydra:
  mode: MULTIRUN

default_budget: [passes, 10]

sweep:
  name: fair
  max_trials: 16
  equal_trials: true
  reshuffle: true
  seeds: [1, 2, 3, 4, 5]
  retune: true  # false: tune once, for a quick look
  optimizers: [snvrg, scsg, sgd, momentum, adam]
  grids:  # values to try as they are given. The paper's b = 8 would allow no small batches.
    snvrg: {ratio: [4]}
    scsg: {ratio: [4]}
