# Algorithms 4 and 5: SNVRG that escapes saddle points by searching for negative curvature.
defaults:
  - snvrg
  - _self_

name: snvrg_neon
_target_: snvrg.training.methods.local_minima.Neon
batch_size: full
ratio: 10
tolerance: 0.01  # of the gradient's norm
first_tolerance: null  # stands in for it until a search finds nothing; not in the paper
curvature_tolerance: 0.1
escape_step: 0.1
online: null  # true: Algorithm 5, which a stream always uses
search: oja  # or neon2
search_lr: null  # by default lr
search_batch_size: null  # by default B_K
search_attempts: 2
