# @package _global_
# The paper's Figure 8: as Figure 7, without decay.
defaults:
  - figure7
  - _self_
  - override /decay: none

sweep:
  name: figure8
