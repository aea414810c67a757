# Noisy SGD (Ge et al., 2015).
defaults:
  - sgd
  - _self_

name: nsgd
_target_: snvrg.training.methods.local_minima.NoisySGD
noise: 0.001  # the norm of the noise that is added to each gradient
