"""Do the closure's batches have the sizes that the schedule calls for?

The samplers' record says when they may not. Only then does the check look at what the model gets,
and it raises only if that shows the same. A loop whose record is in order is never watched.
"""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from torch import Tensor, nn

from snvrg.optim.loops import draws
from snvrg.optim.loops.calls import module_calls
from snvrg.optim.schedule import Schedule

_BY_HAND = "If you make the batches yourself, pass check_batches=False to the optimizer."


class _ModelInputs:
    """What one call of the closure gives to modules.

    Attributes:
        rows: the length of each module's first input, summed over its calls, which may be chunks.
        shapes: those of all inputs.
    """

    def __init__(self) -> None:
        self.rows: dict[nn.Module, int] = {}
        self.shapes: list[tuple[int, ...]] = []

    def see(self, module: nn.Module, inputs: Any) -> None:
        shapes = list(_shapes(inputs))
        if shapes:
            self.rows[module] = self.rows.get(module, 0) + shapes[0][0]
            self.shapes += shapes

    @property
    def samples(self) -> int:
        return next(iter(self.rows.values()), -1)

    def have_an_axis_of(self, due: int) -> bool:
        return any(draws.serves(length, due) for shape in self.shapes for length in shape)


class BatchCheck:
    """One optimizer's check. It ends once the loop has shown a way of its own to its batches."""

    def __init__(self) -> None:
        self._settled = False
        self._drawn_before = draws.count
        self._iteration: draws.Iteration | None = None
        self._first_step, self._read_ahead = 0, 0
        self._earlier: tuple[int, _ModelInputs] | None = None

    def note_asked(self) -> None:
        """The loop has asked for the size that is due, and so makes its batches by that."""
        self._settled = True

    def watching(self, schedule: Schedule, step: int) -> AbstractContextManager[None]:
        """A context for the step's call of the closure at the current point."""
        if self._settled:
            return nullcontext()
        due = schedule.batch_size(step)
        if draws.count == self._drawn_before:
            is_new = self._earlier is None or self._earlier[0] != due
            return self._without_sampler(due, step) if is_new else nullcontext()
        if draws.latest is not None:
            drawn, place = draws.latest.schedule, self._samplers_step(draws.latest, step)
            if not draws.serves(drawn.batch_size(place), due):
                return self._out_of_step(drawn, place, schedule, step)
        return nullcontext()

    def _samplers_step(self, iteration: draws.Iteration, step: int) -> int:
        """That of the batch in hand. A loader stays as far ahead as it was at its first batch."""
        if iteration is not self._iteration:
            self._iteration, self._first_step, self._read_ahead = iteration, step, iteration.drawn
        used = max(step - self._first_step, iteration.drawn - self._read_ahead)
        return iteration.first + min(used, iteration.drawn - 1)

    @contextmanager
    def _out_of_step(
        self, drawn: Schedule, place: int, schedule: Schedule, step: int
    ) -> Iterator[None]:
        inputs, due = _ModelInputs(), schedule.batch_size(step)
        with module_calls(inputs.see):
            yield
        if not draws.serves(inputs.samples, drawn.batch_size(place)):
            self._settled = True  # the record is not of this loop's batches
        elif not any(draws.serves(rows, due) for rows in inputs.rows.values()):
            if place == step:
                raise draws.other_schedule(drawn, schedule, step)
            raise ValueError(
                f"Step {step} needs a batch of {due}, but the model got {inputs.samples} samples, "
                f"which the sampler drew for step {place}. Give the sampler optimizer=optimizer, "
                f"and each of its batches exactly one step. {_BY_HAND}"
            )

    @contextmanager
    def _without_sampler(self, due: int, step: int) -> Iterator[None]:
        """Where the schedule's size changes, so must that of the model's inputs."""
        inputs = _ModelInputs()
        with module_calls(inputs.see):
            yield
        if self._earlier is None:
            self._earlier = due, inputs
            return
        due_before, before = self._earlier
        along_another_axis = (
            inputs.shapes != before.shapes
            and inputs.have_an_axis_of(due)
            and before.have_an_axis_of(due_before)
        )
        if inputs.rows and inputs.rows == before.rows and not along_another_axis:
            raise ValueError(
                f"The schedule went from batches of {due_before} to {due} at step {step}, but the "
                f"model got {inputs.samples} samples both times. A plain loader does not follow "
                "it: use DataLoader(dataset, batch_sampler=NestedBatchSampler(…)), or take "
                f"optimizer.batch_size samples a step. {_BY_HAND}"
            )
        self._settled = True


def _shapes(inputs: Any) -> Iterator[tuple[int, ...]]:
    if isinstance(inputs, Tensor):
        if not inputs.is_nested and inputs.dim():
            yield inputs.shape
    elif isinstance(inputs, Mapping | tuple | list):
        for each in inputs.values() if isinstance(inputs, Mapping) else inputs:
            yield from _shapes(each)
