"""This process among those of a distributed run. Without torch imported, it is alone."""

import sys


def ranks() -> int:
    dist = sys.modules.get("torch.distributed")
    return dist.get_world_size() if dist and dist.is_available() and dist.is_initialized() else 1


def own_rank() -> int:
    return sys.modules["torch.distributed"].get_rank() if ranks() > 1 else 0
