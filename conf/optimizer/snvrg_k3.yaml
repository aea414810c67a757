# SNVRG with three nested levels.
defaults:
  - snvrg
  - _self_

name: snvrg_k3
batch_size: 512
levels: 3
