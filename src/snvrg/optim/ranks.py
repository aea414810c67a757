"""This process among those of a distributed run."""

import torch.distributed as dist


def ranks() -> int:
    return dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1


def own_rank() -> int:
    return dist.get_rank() if ranks() > 1 else 0
