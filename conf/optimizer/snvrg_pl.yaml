# Algorithm 3: stages that each restart from a random iterate of the one before.
defaults:
  - snvrg
  - _self_

name: snvrg_pl
_target_: snvrg.training.methods.nested.Restarted
batch_size: full
ratio: 10
loops_per_stage: 2  # S
stages: null  # U; by default until the budget is spent
