# @package _global_
# One Slurm job for each run. A job that is preempted or out of time saves, requeues and resumes.
# Needs the `slurm` extra. Add your site's hydra.launcher.partition and the like.
defaults:
  - override /hydra/launcher: submitit_slurm

hydra:
  launcher:
    timeout_min: 240
    max_num_timeout: 20
    signal_delay_s: 120
    cpus_per_task: 4
    gpus_per_node: 1
    mem_gb: 16
    array_parallelism: 32
