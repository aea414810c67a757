# SARAH (Nguyen et al., 2017). With ratio = √n it is SpiderBoost (Wang et al., 2019).
defaults:
  - svrg
  - _self_

name: sarah
_target_: snvrg.training.methods.beyond.SARAH
ratio: 32
