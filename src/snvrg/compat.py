"""Everything that depends on the version of torch or Lightning.

The oldest supported stack is the last that runs on a Tesla K80: torch 2.0.1, Lightning 2.3.3.
"""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from types import MethodType
from typing import Any

import torch
from torch import Tensor

_compiler: Any = getattr(torch, "compiler", None)
if not hasattr(_compiler, "is_compiling"):
    _compiler = import_module("torch._dynamo")
is_compiling: Callable[[], bool] = _compiler.is_compiling


def is_sharded(tensor: Tensor) -> bool:
    """Whether it is a DTensor, as the parameters of FSDP2 are."""
    return hasattr(tensor, "full_tensor")


def copy_into(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    """Copy each source to its target. Neither torch 2.0 nor a DTensor has `_foreach_copy_`."""
    if targets and hasattr(torch, "_foreach_copy_") and not any(map(is_sharded, targets)):
        torch._foreach_copy_(list(targets), list(sources))
    else:
        for target, source in zip(targets, sources, strict=True):
            target.copy_(source)


def without_profiling(optimizer: Any) -> Callable[..., Any]:
    """Its `step`, without torch's wrapper for profilers and hooks unless there are hooks."""
    step, shared = type(optimizer).step, sys.modules["torch.optim.optimizer"]
    hooked = (
        optimizer._optimizer_step_pre_hooks
        or optimizer._optimizer_step_post_hooks
        or shared._global_optimizer_pre_hooks
        or shared._global_optimizer_post_hooks
    )
    if hooked or "step" in vars(optimizer) or not vars(step).get("hooked"):
        return optimizer.step
    return MethodType(step.__wrapped__, optimizer)


def fastest(parameters: Sequence[Tensor]) -> dict[str, Any]:
    """Arguments for Adam's quickest implementation. The CPU has a fused one since torch 2.4."""
    fused = torch.__version__ >= "2.4" and all(p.is_cpu or p.is_cuda for p in parameters)
    return {"fused": True} if fused else {"foreach": True}


@contextmanager
def switched_off(backend: Any) -> Iterator[None]:
    """Do without `torch.backends.cudnn` or `.mkldnn`. Their `flags` would reset other settings."""
    enabled, backend.enabled = backend.enabled, False
    try:
        yield
    finally:
        backend.enabled = enabled


@contextmanager
def tensor_float_32(allowed: bool) -> Iterator[None]:
    """Allow or forbid float32 arithmetic with 10 bits, which torch allows in cuDNN by default.

    From torch 2.9 there are two sets of switches, and reading the older raises if they disagree.
    """
    backends: Any = torch.backends
    newer = []
    if hasattr(backends, "fp32_precision"):
        cudnn = backends.cudnn
        newer = [cudnn.conv, cudnn.rnn, backends.cuda.matmul, backends.mkldnn.matmul]
    before = [each.fp32_precision for each in newer]
    try:
        older = backends.cudnn.allow_tf32, torch.get_float32_matmul_precision()
    except RuntimeError:
        older = True, "highest"  # the program uses the newer switches, so these are the defaults

    def switch(in_cudnn: bool, in_products: str, precisions: Sequence[str]) -> None:
        backends.cudnn.allow_tf32 = in_cudnn
        torch.set_float32_matmul_precision(in_products)
        for each, precision in zip(newer, precisions, strict=True):
            each.fp32_precision = precision

    switch(allowed, "high" if allowed else "highest", ["tf32" if allowed else "ieee"] * len(newer))
    try:
        yield
    finally:
        switch(*older, before)


def logs_now(trainer: Any) -> bool:
    """Whether Lightning will write what this training step logs."""
    return bool(trainer._logger_connector.should_update_logs)


def transfer(module: Any, batch: Any) -> Any:
    """What Lightning does to a batch between the loader and `training_step`."""
    batch = module._on_before_batch_transfer(module.trainer.precision_plugin.convert_input(batch))
    return module.trainer.strategy.batch_to_device(batch)


def count_steps(trainer: Any, steps: int) -> None:
    """Add optimizer steps that did not go through Lightning's wrapper to its `global_step`."""
    counters = trainer.fit_loop.epoch_loop.manual_optimization.optim_step_progress
    for each in (counters.total, counters.current):
        each.ready, each.completed = each.ready + steps, each.completed + steps


def resume_progress(trainer: Any, step: int, steps_per_epoch: int) -> None:
    """Start Lightning's counters where a run of ours stopped."""
    loop = trainer.fit_loop
    loop.epoch_loop.manual_optimization.optim_step_progress.total.completed = step
    loop.epoch_loop._batches_that_stepped = step
    epochs = loop.epoch_progress.current
    epochs.ready = epochs.started = epochs.processed = epochs.completed = step // steps_per_epoch


def after_backward(action: Callable[[], None]) -> None:
    """From a gradient's hook: act once the pass, and DDP's all-reduce at its end, are over."""
    queue = torch.autograd.Variable._execution_engine.queue_callback
    queue(lambda: queue(action))
