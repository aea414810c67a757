# A W&B sweep. From a checkout:
#
#   wandb sweep --project snvrg examples/wandb_sweep.yaml
#   wandb agent ENTITY/snvrg/SWEEP_ID
#
# Any setting of train.py can be a parameter, or go into the command.
program: train.py
method: bayes
run_cap: 24
metric: {name: val_error, goal: minimize}
parameters:
  optimizer.lr: {distribution: log_uniform_values, min: 0.003, max: 0.3}
  optimizer.batch_size: {values: [64, 256, 1024]}
command:
  - ${interpreter}
  - ${program}
  - optimizer=snvrg
  - dataset=digits
  - decay=cosine
  - passes=10
  - ${args_no_hyphens}
