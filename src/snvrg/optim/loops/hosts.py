"""What Lightning and Accelerate are set to do around a step. Neither is imported here."""

import inspect
import sys
import traceback
from typing import Any

IN_CHUNKS = (
    "To save memory, split the batch inside the closure and call backward on each part, or use "
    "snvrg.Objective(chunk_size=…) or snvrg.lightning.NestedModule."
)


def unwrapped(optimizer: Any) -> Any:
    """The optimizer inside the wrappers of Lightning, Fabric and Accelerate."""
    while "steps" not in getattr(optimizer, "__dict__", ()) and hasattr(
        getattr(optimizer, "optimizer", None), "param_groups"
    ):
        optimizer = optimizer.optimizer
    return optimizer


def refuse_lightning_accumulation(closure: Any) -> None:
    """Lightning binds its module to the closure. A callback can change the setting at any epoch."""
    for bound in getattr(closure, "args", ())[:1]:
        try:
            batches = bound.trainer.accumulate_grad_batches
        except (AttributeError, RuntimeError):  # it is no LightningModule, or has no Trainer
            return
        if batches > 1:
            raise ValueError(
                f"accumulate_grad_batches={batches} leaves only the last batch to the closure, so "
                f"the others cannot be evaluated at the reference point. Set it to 1. {IN_CHUNKS}"
            )


def accelerate_accumulation() -> int:
    """`gradient_accumulation_steps`, if it is Accelerate that called the optimizer."""
    for frame, _ in traceback.walk_stack(inspect.currentframe()):
        if frame.f_globals.get("__name__") == "accelerate.optimizer" and "self" in frame.f_locals:
            return int(frame.f_locals["self"].gradient_state.num_steps)
    return 1


def accelerate_deals_out(sampler: object) -> int:
    """Among how many processes the loader that Accelerate now runs deals this sampler's batches."""
    state = sys.modules.get("accelerate.state")
    dealer = getattr(state and state.GradientState().active_dataloader, "batch_sampler", None)
    ours = dealer is not None and getattr(dealer, "batch_sampler", None) is sampler
    return getattr(dealer, "num_processes", 1) if ours else 1
