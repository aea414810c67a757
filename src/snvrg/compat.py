"""Everything that depends on the version of torch or Lightning.

The oldest supported stack is the last that runs on a Tesla K80: torch 2.0.1, Lightning 2.3.3.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor


def copy_into(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    """Copy each source to its target. torch 2.0 has no `_foreach_copy_`."""
    if targets and hasattr(torch, "_foreach_copy_"):
        torch._foreach_copy_(list(targets), list(sources))
    else:
        for target, source in zip(targets, sources, strict=True):
            target.copy_(source)


def set_global_step(trainer: Any, step: int) -> None:
    """Tell Lightning how many steps were taken: it counts only those of its own wrapper."""
    trainer.fit_loop.epoch_loop.manual_optimization.optim_step_progress.total.completed = step


def fastest(parameters: Sequence[Tensor]) -> dict[str, Any]:
    """Arguments for Adam's quickest implementation. The CPU has a fused one since torch 2.4."""
    fused = torch.__version__ >= "2.4" and all(p.is_cpu or p.is_cuda for p in parameters)
    return {"fused": True} if fused else {"foreach": True}
