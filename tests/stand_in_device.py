"""A device that computes on the CPU, and holds the product to the rules of CUDA and of a Mac's GPU.

As CUDA does, it refuses an operator on tensors of both devices, and like a Mac it can refuse
float64. It also counts the host's waits: reads, and blocking copies. It covers neither cuDNN, NCCL,
pinned memory nor CUDA's generator. Importing it registers it with torch for good.
"""

from functools import partial

import pytorch_lightning as pl
import torch
from torch.utils import backend_registration
from torch.utils._python_dispatch import return_and_correct_aliasing

from snvrg import compat
from snvrg.training import trainer as fit

aten, HOST = torch.ops.aten, torch.device("cpu")


class Backend(backend_registration._DummyBackendModule):
    """Its random numbers are the host's. `calls` has the uses of its generator."""

    calls = []  # noqa: RUF012

    def manual_seed(self, seed):
        pass

    def get_rng_state(self, device=None):
        self.calls.append("get")
        return torch.get_rng_state()

    def set_rng_state(self, state, device=None):
        self.calls.append("set")


backend_registration._setup_privateuseone_for_python_backend("standin", Backend())
DEVICE = torch.device("standin", 0)


class Remote(torch.Tensor):
    waits, has_float64 = 0, True
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, data):
        if data.dtype == torch.float64 and not cls.has_float64:
            raise TypeError("This device has no float64.")
        layout = {"strides": data.stride(), "storage_offset": data.storage_offset()}
        remote = cls._make_wrapper_subclass(
            cls, data.shape, dtype=data.dtype, device=DEVICE, **layout
        )
        remote.local = data
        return remote

    def __deepcopy__(self, memo):
        twin = self.detach().clone()
        is_parameter = isinstance(self, torch.nn.Parameter)
        return torch.nn.Parameter(twin, self.requires_grad) if is_parameter else twin

    def __reduce_ex__(self, protocol):
        return self.local.__reduce_ex__(protocol)

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        on_the_host = []

        def local(tensor):
            if type(tensor) is Remote:
                return tensor.local
            on_the_host.append(tensor.dim())
            return tensor

        positional, named = mapped(local, args), {k: mapped(local, v) for k, v in kwargs.items()}
        mixed = any(on_the_host)
        copying, fetching = operator is aten.copy_.default, kwargs.get("device") == HOST
        if mixed and not copying and operator is not aten.index.Tensor:
            raise RuntimeError(f"Expected all tensors to be on the same device: {operator}")
        blocking = mixed and not (copying and args[2:] == (True,))
        reading = operator in (aten._local_scalar_dense.default, aten.equal.default)
        Remote.waits += blocking or fetching or reading
        result = operator(*positional, **(named | {"device": HOST} if "device" in named else named))
        if copying:
            return args[0]
        if fetching or result is None:
            return result
        return return_and_correct_aliasing(operator, args, kwargs, mapped(Remote, result))


def mapped(function, value):
    """torch's `tree_map_only` would take a third of the time."""
    if isinstance(value, tuple | list):
        return (list if isinstance(value, list) else tuple)(mapped(function, v) for v in value)
    return function(value) if isinstance(value, torch.Tensor) else value


def create(operator, *args, **kwargs):
    return Remote(operator(*args, **kwargs | {"device": HOST, "pin_memory": None}))


def upload(source, target, non_blocking=False):
    """What `torch.tensor(..., device=)` calls, past the dispatch above."""
    Remote.waits += not non_blocking
    target.local.copy_(source)
    return target


LIBRARY = torch.library.Library("aten", "IMPL")
LIBRARY.impl("_copy_from", upload, "PrivateUse1")
for factory in (
    aten.empty.memory_format,
    aten.empty_strided.default,
    aten.arange.default,
    aten.randint.low,
    aten.rand.default,
):
    LIBRARY.impl(factory, partial(create, factory), "PrivateUse1")


class Accelerator(pl.accelerators.CPUAccelerator):
    def setup_device(self, device):
        pass


class Trainer(pl.Trainer):
    def __init__(self, **arguments):
        strategy = pl.strategies.SingleDeviceStrategy(DEVICE, accelerator=Accelerator())
        super().__init__(**arguments | {"strategy": strategy, "accelerator": "auto"})


def take_over():
    """Make runs choose this device."""
    torch.autograd.set_multithreading_enabled(False)
    pl.Trainer, fit.choose_accelerator = Trainer, lambda *_: DEVICE.type
    compat.widest_float = lambda _: torch.float64 if Remote.has_float64 else torch.float32
