# @package _global_
# The fair comparison on six small problems. It ranks by the training loss: it is about optimizing.
defaults:
  - fair
  - _self_

log_every: 0.5
minimum: false

sweep:
  name: suite
  select_by: train_loss
  optimizers: [snvrg, sgd, momentum, adam, auto]
  problems:
    sparse: [dataset=words, model=binary, ++model.strength=1e-5]
    dense: [dataset=mnist, ++dataset.train_size=10000, model=logistic, ++model.strength=1e-3]
    robust: [dataset=outliers]
    sensing: [dataset=matrix_sensing, ++dataset.dim=20, ++model.random_start=true]
    lenet: [dataset=mnist, ++dataset.train_size=4000]
    transformer: [dataset=python_docs, ++model.width=32, ++model.depth=1]
