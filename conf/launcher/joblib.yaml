# @package _global_
# One job for each core of this machine; hydra.launcher.n_jobs sets another number. joblib divides
# the threads among the jobs. Needs the `joblib` extra.
defaults:
  - override /hydra/launcher: joblib

hydra:
  launcher:
    n_jobs: -1
    batch_size: 1
