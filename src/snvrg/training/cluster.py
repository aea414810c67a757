"""This process's place among the ranks of a distributed run, as its launcher describes it."""

import os


def launched_as_rank() -> bool:
    """Whether something else (torchrun, srun or our own launcher) started one process a device."""
    return "LOCAL_RANK" in os.environ or by_srun()


def by_srun() -> bool:
    return "LOCAL_RANK" not in os.environ and int(os.environ.get("SLURM_STEP_NUM_TASKS", 1)) > 1


def rank() -> int:
    if by_srun():
        return int(os.environ["SLURM_PROCID"])
    return int(os.environ.get("RANK", 0)) if launched_as_rank() else 0


def world_size() -> int:
    if by_srun():
        return int(os.environ["SLURM_STEP_NUM_TASKS"])
    return int(os.environ.get("WORLD_SIZE", 1)) if launched_as_rank() else 1
