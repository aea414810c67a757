# SNVRG-Neon with one nested level.
defaults:
  - snvrg_neon
  - _self_

name: scsg_neon
ratio: 40
levels: 1
