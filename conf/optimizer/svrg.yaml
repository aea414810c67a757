# One nested level under the full gradient (Johnson and Zhang, 2013): b steps of n/b samples.
defaults:
  - snvrg
  - _self_

name: svrg
batch_size: full
ratio: 100
levels: 1
