"""Do the closure's batches have the sizes that the schedule calls for?

There are two witnesses: the tensors that go into the closure's modules, and the sizes that
samplers have drawn or that `optimizer.batch_size` has told.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

from torch import Tensor, nn

from snvrg.optim.loops import warn_of_loop
from snvrg.optim.loops.calls import outermost_calls
from snvrg.optim.loops.draws import clock, last_drawn, last_iterated, other_schedule, serves
from snvrg.optim.schedule import Schedule


class _Axis(NamedTuple):
    """A dimension of a module's input, in its first call or summed over a closure's chunks."""

    module: int
    argument: int
    dimension: int
    summed: bool


class BatchCheck:
    """Watches the first step of each batch size, and then those of the largest."""

    def __init__(self) -> None:
        self._start = next(clock)
        self._watched: set[int] = set()
        self._modules: list[nn.Module] | None = None
        self._batch_axes: set[_Axis] | None = None  # those that have always had the size due
        self._warned = False

    def wants(self, due: int) -> bool:
        again = len(self._watched) > 1 and due == max(self._watched) and bool(self._modules)
        return not self._warned and (again or due not in self._watched)

    @contextmanager
    def watching(self, schedule: Schedule, step: int) -> Iterator[None]:
        """Around one call of the closure."""
        modules, lengths = list(self._modules or ()), dict[_Axis, int]()

        def see(module: nn.Module, inputs: Any) -> None:
            if module not in modules:
                modules.append(module)
            for argument, tensor in enumerate(_tensors(inputs)):
                for dimension, length in enumerate(tensor.shape):
                    first = _Axis(modules.index(module), argument, dimension, summed=False)
                    total = first._replace(summed=True)
                    lengths.setdefault(first, length)
                    lengths[total] = lengths.get(total, 0) + length

        with outermost_calls(see, self._modules):
            yield
        self._modules = modules
        self._judge(lengths, schedule, step)
        self._watched.add(schedule.batch_size(step))

    def _judge(self, lengths: dict[_Axis, int], schedule: Schedule, step: int) -> None:
        due, known = schedule.batch_size(step), self._batch_axes
        if fitting := {axis for axis in known or lengths if serves(lengths.get(axis, -1), due)}:
            self._batch_axes = fitting
            return
        seen = [
            n for axis, n in lengths.items() if (axis in known if known else not axis.dimension)
        ]
        for time, drawn in last_iterated:
            size = drawn.batch_size(step)
            if time > self._start and size in seen and not serves(size, due):
                raise other_schedule(drawn, schedule, step)

        since = self._start if seen else -1  # batches may be drawn ahead, and only doubt is left
        drawn_sizes = [size for size, time in last_drawn.items() if time > since]
        if any(serves(n, size) for n in drawn_sizes for size in schedule.batch_sizes):
            # A sampler is at work. Other lengths than the schedule's may count tokens or nodes.
            if not any(serves(n, size) for n in seen for size in schedule.batch_sizes):
                return
            advice = (
                "Take every batch from a NestedBatchSampler with optimizer=optimizer, and give "
                "each exactly one step"
            )
        elif seen or len(set(schedule.batch_sizes)) > 1:
            advice = (
                "A plain loader does not follow the schedule: use DataLoader(dataset, "
                "batch_sampler=NestedBatchSampler(…)), or take optimizer.batch_size samples a step"
            )
        else:
            return
        found = f"the model got {seen[0]}" if seen else "no sampler has drawn one"
        self._warned = True
        warn_of_loop(
            f"Step {step} needs a batch of {due}, but {found}. With other batches the method and "
            f"its count of gradient evaluations are wrong. {advice}. If you batch by hand, and "
            "the sizes are right, pass check_batches=False to the optimizer."
        )


def _tensors(inputs: Any) -> Iterator[Tensor]:
    if isinstance(inputs, Tensor):
        if not inputs.is_nested:
            yield inputs
    elif isinstance(inputs, Mapping | tuple | list):
        for each in inputs.values() if isinstance(inputs, Mapping) else inputs:
            yield from _tensors(each)
