"""The constants of `Auto`, and the batches that follow from them."""

import math
from dataclasses import dataclass

from snvrg.optim.schedule import NestedSchedule

LEAST_STEPS, USUAL_STEPS, MOST_STEPS = 16, 24, 1024
USUAL_BATCH, LARGEST_BATCH = 256, 2048


@dataclass(frozen=True)
class AutoConstants:
    """One setting for all problems. scripts/benchmarks/auto.py measures what each part adds.

    Attributes:
        levels: the depth K. Each inner level has batches `ratio` times those of the next.
        inner: the most samples of a loop's deepest level, as a share of its snapshot's.
        finer: divides those among so many times as many steps.
        for_outputs: multiplies a loop's usual steps if the model has several outputs. Its
            preconditioner is then only roughly the Hessian, so that more steps pay.
        step: the step size is this over the measured smoothness.
        averaged: the last share of a loop, whose iterates' mean is the next snapshot's point.
        memory: how many pairs of snapshots correct the preconditioner.
        momentum: where the preconditioner is rough: on wide inputs, and in networks.
        whole_momentum: where it is not.
        grows: whether the first snapshots see only a part of the data, each `growth` times more.
        reuse: whether a snapshot's output gradients are kept, if they give any batch's gradient.
        most_fall: no step may promise more than so many times the loss.
        renewal: a preconditioner is renewed once the gradient evaluations that it has served,
            times the share by which the loss has changed, reach this.
    """

    levels: int = 1
    ratio: int = 4
    inner: float = 0.4
    finer: int = 1
    for_outputs: int = 3
    step: float = 0.5
    averaged: float = 0.75
    memory: int = 6
    momentum: float = 0.8
    whole_momentum: float = 0.0
    precondition: bool = True
    importance: bool = True
    grows: bool = True
    growth: int = 2
    reuse: bool = True
    most_fall: float = math.inf
    renewal: float = 0.0

    def first_count(self, size: int, weights: int = 0) -> int:
        """A linear model would overfit far fewer samples than it has `weights`."""
        return _or_all(max(2048, size // 32, weights // 4), size) if self.grows else size

    def next_count(self, count: int, size: int) -> int:
        return _or_all(self.growth * count, size)

    def schedule(
        self,
        count: int,
        smoothness: float,
        sizes: tuple[int, int] = (1, LARGEST_BATCH),
        outputs: int = 1,
        weights: int = 0,
    ) -> NestedSchedule:
        """For a snapshot of `count` samples. Short steps call for more of them.

        `sizes` are the least batch that is worth a step, and the largest that can be evaluated.
        """
        samples, deeper = int(self.inner * count), self.levels - 1
        most = min(MOST_STEPS, max(LEAST_STEPS, samples // USUAL_BATCH), max(4, samples // 8))
        usual = USUAL_STEPS * (self.for_outputs if outputs > 1 else 1)
        needed = max(count / 20, min(samples, weights))  # a linear model needs a sample for each
        steps = int(min(most, max(usual, 12 * smoothness, needed / LARGEST_BATCH)))
        steps = min(steps, max(samples // sizes[0], 8))
        batch = min(count, max(8, samples // steps), LARGEST_BATCH, sizes[1])
        steps, batch = steps * self.finer, max(1, batch // self.finer)
        batches = [min(count, batch * self.ratio**level) for level in range(deeper, -1, -1)]
        lengths = [max(2, steps // self.ratio**deeper), *[self.ratio] * deeper]
        return NestedSchedule([count, *batches], lengths)


def _or_all(count: int, size: int) -> int:
    return size if 2 * count > size else count
