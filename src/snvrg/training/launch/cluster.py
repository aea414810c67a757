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


def local_rank() -> int:
    """Its place among the ranks of its node."""
    return int(os.environ.get("SLURM_LOCALID" if by_srun() else "LOCAL_RANK", 0))


def world_size() -> int:
    if by_srun():
        return int(os.environ["SLURM_STEP_NUM_TASKS"])
    return int(os.environ.get("WORLD_SIZE", 1)) if launched_as_rank() else 1


def spans_nodes() -> bool:
    """Whether this process is a rank, and others are on other nodes."""
    if by_srun():
        return int(os.environ.get("SLURM_STEP_NUM_NODES", 1)) > 1
    return world_size() > int(os.environ.get("LOCAL_WORLD_SIZE", world_size()))


def node_to_launch() -> int | None:
    """This node's number, if the command was started by hand on each node."""
    by_hand = not launched_as_rank() and {"MASTER_ADDR", "MASTER_PORT"} <= os.environ.keys()
    return int(os.environ["NODE_RANK"]) if by_hand and "NODE_RANK" in os.environ else None


def main_address() -> tuple[str, int]:
    """Where the ranks meet."""
    if by_srun():
        from pytorch_lightning.plugins.environments import SLURMEnvironment

        slurm = SLURMEnvironment()
        return slurm.main_address, slurm.main_port
    return os.environ["MASTER_ADDR"], int(os.environ["MASTER_PORT"])
