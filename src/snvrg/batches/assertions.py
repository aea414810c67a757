"""Keeps bad values from CUDA's kernels, whose failed assertion ends all use of the GPU."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from snvrg.batches.intercepting import Arguments, Function, Intercepting, named
from snvrg.models.losses import SKIPPED


class CheckedIndices(Intercepting):
    """Raises the CPU's `IndexError` for a label or a token that is out of range.

    Each check waits for the device, so it is for the time before training.
    """

    def call(self, func: Function, args: Any, kwargs: Arguments) -> Any:
        if func in (functional.cross_entropy, functional.nll_loss):
            given = named(args, kwargs, "input", "target")
            scores, labels = given["input"], given["target"]
            if not labels.is_floating_point():
                classes = scores.shape[1 if scores.dim() > 1 else 0]
                skipped = labels == given.get("ignore_index", SKIPPED)
                _check_range("Target", labels.masked_fill(skipped, 0), classes)
        elif func is functional.embedding:
            given = named(args, kwargs, "input", "weight")
            _check_range("Token", given["input"], len(given["weight"]))
        elif func in (torch.gather, Tensor.gather):
            given = named(args, kwargs, "input", "dim", "index")
            _check_range("Index", given["index"], given["input"].shape[given["dim"]])
        elif func is functional.binary_cross_entropy:
            given = named(args, kwargs, "input", "target")
            for name in ("input", "target"):
                if ((given[name] < 0) | (given[name] > 1)).any():
                    raise RuntimeError(f"all elements of {name} should be between 0 and 1")
        return func(*args, **kwargs)


def _check_range(kind: str, indices: Tensor, size: int) -> None:
    for index in indices.aminmax() if indices.numel() else ():
        if not 0 <= index < size:
            raise IndexError(f"{kind} {int(index)} is out of bounds")


class PassingNaN(Intercepting):
    """Makes `binary_cross_entropy` give NaN for NaN, as other losses do, so that a run diverges."""

    def call(self, func: Function, args: Any, kwargs: Arguments) -> Any:
        if func is not functional.binary_cross_entropy:
            return func(*args, **kwargs)
        given = named(args, kwargs, "input", "target")
        missing = given["input"].isnan() | given["target"].isnan()
        for name in ("input", "target"):
            given[name] = given[name].masked_fill(missing, 0.5)
        loss = func(**given)
        return loss.masked_fill(missing if loss.dim() else missing.any(), torch.nan)
