# @package _global_
# The paper's Figure 7: its five optimizers at the settings of Tables 3 to 5, with decay.
defaults:
  - override /decay: step

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      dataset: mnist,cifar10,svhn
      optimizer: snvrg,scsg,sgd,momentum,adam

sweep:
  name: figure7
