"""Everything that depends on the version of torch or Lightning, their private names included.

The oldest supported stack is the last that runs on a Tesla K80: torch 2.0.1, Lightning 2.3.3.
Where a private name is missing, we take a slower path if there is one, and otherwise say so.
"""

import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from importlib import import_module
from operator import attrgetter
from types import MethodType
from typing import Any

import torch
from torch import Tensor, nn

from snvrg.errors import UnsupportedVersion

TORCH_NAMES = (
    *(f"_foreach_{name}" for name in ("add", "add_", "mul_", "norm", "sub")),
    "Tensor._version",
    "autograd.Variable._execution_engine.queue_callback",
)
"""The private names without which no step can be taken. They are looked for on import."""
MODULE_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")


def private(owner: Any, path: str, package: str) -> Any:
    """An attribute that its package may drop in any release."""
    try:
        return attrgetter(path)(owner)
    except AttributeError:
        raise UnsupportedVersion(package, path) from None


def check_torch() -> None:
    """Ahead of their use, where a missing name would pass for a fault of the user's model."""
    for name in TORCH_NAMES:
        private(torch, name, "torch")
    private(nn.Module(), "_buffers", "torch")


check_torch()
is_compiling: Callable[[], bool]
if hasattr(getattr(torch, "compiler", None), "is_compiling"):
    is_compiling = torch.compiler.is_compiling
else:
    is_compiling = import_module("torch._dynamo").is_compiling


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


def may_have_hooks(model: nn.Module, kinds: Iterable[str] = MODULE_HOOKS) -> bool:
    """Whether any of its layers has one, or torch no longer lets us tell."""
    return any(getattr(layer, kind, True) for layer in model.modules() for kind in kinds)


def may_have_gradient_hooks(parameters: Iterable[Tensor]) -> bool:
    return any(getattr(parameter, "_backward_hooks", True) for parameter in parameters)


def steps_in_backward(parameters: Iterable[Tensor]) -> bool:
    """Whether any has a hook for when `backward` has filled its `.grad`."""
    return any(getattr(each, "_post_accumulate_grad_hooks", None) for each in parameters)


def without_profiling(optimizer: Any) -> Callable[..., Any]:
    """Its `step`, without torch's wrapper for profilers and hooks unless there may be hooks."""
    step, shared = type(optimizer).step, sys.modules.get("torch.optim.optimizer")
    hooked = (
        getattr(optimizer, "_optimizer_step_pre_hooks", True)
        or getattr(optimizer, "_optimizer_step_post_hooks", True)
        or getattr(shared, "_global_optimizer_pre_hooks", True)
        or getattr(shared, "_global_optimizer_post_hooks", True)
    )
    is_torchs = shared and getattr(step, "__globals__", None) is vars(shared)
    if hooked or "step" in vars(optimizer) or not (is_torchs and vars(step).get("hooked")):
        return optimizer.step
    return MethodType(step.__wrapped__, optimizer)


def skip_capture_check(optimizer: Any) -> None:
    """For parameters on a CPU. At each step torch would look for a GPU, which can be slow."""
    name = "_accelerator_graph_capture_health_check"
    if hasattr(optimizer, name):
        vars(optimizer)[name] = tuple  # a call that does nothing, and can be pickled


def generator_state(device: torch.device) -> Tensor:
    return getattr(torch, device.type).get_rng_state(*_which(device))


def set_generator_state(device: torch.device, state: Tensor) -> None:
    getattr(torch, device.type).set_rng_state(state, *_which(device))


def _which(device: torch.device) -> tuple[torch.device, ...]:
    """A Mac has one GPU, and older torch takes no argument for it."""
    return () if device.type == "mps" else (device,)


def widest_float(device: torch.device) -> torch.dtype:
    return torch.float32 if device.type == "mps" else torch.float64


def plain_attention() -> AbstractContextManager[Any]:
    """A context without the fused kernels of attention, which have no second derivative."""
    if torch.__version__ < "2.3":
        return torch.backends.cuda.sdp_kernel(enable_flash=False, enable_mem_efficient=False)
    from torch.nn.attention import SDPBackend, sdpa_kernel

    return sdpa_kernel(SDPBackend.MATH)


def load_plain(source: Any) -> Any:
    """`torch.load` of tensors and plain values. In torch 2.0 it warns of its own code."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "TypedStorage is deprecated")
        return torch.load(source, map_location="cpu", weights_only=True)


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


def host_by_default() -> AbstractContextManager[Any]:
    """A context in which `torch.set_default_device` has no effect. It slows each operator."""
    return nullcontext() if torch.empty(0).is_cpu else torch.device("cpu")


def eagerly() -> AbstractContextManager[Any]:
    """A context in which `torch.compile` has no effect, in any thread. It came with torch 2.6."""
    compiler = getattr(torch, "compiler", None)
    if "torch._dynamo" in sys.modules and hasattr(compiler, "set_stance"):
        return torch.compiler.set_stance("force_eager")
    return nullcontext()


def logs_now(trainer: Any) -> bool:
    """Whether Lightning may write what this training step logs."""
    return bool(getattr(getattr(trainer, "_logger_connector", None), "should_update_logs", True))


def saves_between_rows(model_checkpoint: Any) -> bool:
    """Whether it may save after a number of steps."""
    return bool(getattr(model_checkpoint, "_every_n_train_steps", True))


def saves_by_time(callback: Any) -> bool:
    """Whether it is a `ModelCheckpoint` with a `train_time_interval`, by its public key."""
    return "'train_time_interval': datetime" in callback.state_key


def transfer(module: Any, batch: Any) -> Any:
    """What Lightning does to a batch between the loader and `training_step`."""
    before_transfer = private(module, "_on_before_batch_transfer", "pytorch-lightning")
    batch = before_transfer(module.trainer.precision_plugin.convert_input(batch))
    return module.trainer.strategy.batch_to_device(batch)


def resume_progress(trainer: Any, step: int, steps_per_epoch: int) -> None:
    """Load the `loops` that a checkpoint of Lightning's own would have at that step."""
    state = trainer.fit_loop.state_dict()
    epochs = state["epoch_progress"]["current"]
    epochs.update(dict.fromkeys(epochs, step // steps_per_epoch))
    state["epoch_loop.manual_optimization.optim_step_progress"]["total"]["completed"] = step
    state["epoch_loop.state_dict"]["_batches_that_stepped"] = step  # the loggers' step
    trainer.fit_loop.load_state_dict(state)


def after_backward(action: Callable[[], None]) -> None:
    """From a gradient's hook: act once the pass, and DDP's all-reduce at its end, are over."""
    queue = torch.autograd.Variable._execution_engine.queue_callback
    queue(lambda: queue(action))


def without_cudnn(needed: bool) -> AbstractContextManager[None]:
    """cuDNN's RNNs have no backward pass in evaluation mode, and no second derivative in any."""
    return switched_off(torch.backends.cudnn) if needed else nullcontext()
