defaults:
  - _self_
  - model: mlp  # each dataset names its own default
  - loss: auto
  - decay: null  # step on the paper's datasets with a budget in epochs, and otherwise none
  - optimizer: snvrg
  - dataset: digits
  # Settings for a dataset and an optimizer, and what differs under one decay.
  - optional tuned: ${dataset}/${optimizer}
  - optional tuned@_global_: ${dataset}/${optimizer}_${decay}
  - sweep: null
  - launcher: null
  - override hydra/sweeper: snvrg
  - override hydra/help: snvrg
  - override hydra/job_logging: none

# The budget: give at most one. Without any, default_budget applies.
epochs: null
passes: null
grad_evals: null
tokens: null  # the targets whose gradients were taken
seconds: null  # of training, without start-up and measuring
default_budget: [epochs, 60]

seed: 0
data_dir: data
output_dir: null  # a new folder under outputs/
resume: null
reuse_outdated: false  # true: a resume or a repeated sweep goes on although data or code has changed
log_every: null  # in the budget's unit; by default each epoch or pass, and in a sweep at least 20 rows
checkpoint_seconds: 60
stop_at: {}  # such as stop_at.train_loss=0.01: finish at the first row that reaches it
metrics: {}  # your own, such as metrics.f1._target_=torchmetrics.classification.MulticlassF1Score
measured_samples: auto  # the most of each split; auto: all, unless the budget is under a pass
check: auto  # the final gradient norm and smallest Hessian eigenvalue; auto: on small problems
minimum: auto  # log F − F* of a convex problem; auto: of a small one
diagnose: false  # gradient: log the full gradient's norm; estimator: also the error of v

chunk_size: null
threads: null
parallel: auto

augment:
  shift: 0
  flip: false

trainer:
  accelerator: auto
  devices: 1
  num_nodes: 1
  precision: 32-true
  tf32: false  # true: faster and coarser float32 on Ampere and later GPUs
  gradient_clip_val: null
  max_steps: -1
  max_time: null
  enable_progress_bar: true
  logger: null  # a _target_, or a list of them; trainer.callbacks is the same

wandb:  # null: as W&B's own settings and WANDB_ variables say
  mode: auto
  project: null  # or else snvrg
  entity: null
  group: null
  name: null
  tags: null
  timeout: 60  # the most seconds to wait for the server, at the start and at the end

sweep:
  name: null
  stage: null

# Runs manage their own folders, so Hydra writes nothing.
hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: .
    subdir: ""
  hydra_logging:  # Hydra's own lines, and only the warnings of other libraries
    root: {level: WARNING}
    loggers:
      hydra: {level: INFO}
      hydra_plugins: {level: INFO}
