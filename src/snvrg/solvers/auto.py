"""Variance reduction that needs no tuning."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from snvrg.optim.randomness import Purpose, generator
from snvrg.optim.schedule import NestedSchedule
from snvrg.optim.stepping import stepper_for
from snvrg.optim.vectors import Vector
from snvrg.solvers.constants import AutoConstants
from snvrg.solvers.inner_loop import Estimator, InnerLoop, Reference, Smoothness
from snvrg.solvers.preconditioner import Preconditioner, Secants, remembered, sketches_of
from snvrg.solvers.snapshot import Curvature, Snapshot, take_snapshot
from snvrg.solvers.solver import Solver, SolverStepper
from snvrg.solvers.stopping import Record, Status

PATIENCE = 10
"""Full snapshots in a row without any progress, after which it has stalled."""
NEW_DAMPING = 0.15
"""It dates a preconditioner as much as a change of the loss by this share."""


class Lessons(NamedTuple):
    """What a fit passes on to one of the same samples, whose curvature is much the same.

    Attributes:
        snapshot: the last one, for its loss and its samples' importance.
        learnt: as in `Attempt`.
    """

    preconditioner: Preconditioner
    snapshot: Snapshot
    smoothness: float
    learnt: list[float]


@dataclass
class Attempt:
    """All that is learnt on the way from the start.

    Attributes:
        count: the samples of the next snapshot.
        history: the passes, the loss and the gradient's norm of each full snapshot that was kept.
        snapshot_smoothness: as it was when `snapshot` was taken. It sets the loops' length.
        trust, damping: factors on the step size and on the preconditioner's damping.
        idle: full snapshots since the last progress.
        learnt: the loss and the damping at the last full snapshot that learnt the curvature.
        built_at: the gradient evaluations at which the preconditioner was built.
    """

    count: int
    smoothness: Smoothness
    history: list[list[float]]
    snapshot: Snapshot | None = None
    loop: InnerLoop | None = None
    preconditioner: Preconditioner | None = None
    secants: Secants | None = None
    snapshot_smoothness: float = 0.0
    trust: float = 1.0
    damping: float = 1.0
    idle: int = 0
    learnt: list[float] | None = None
    built_at: int = 0

    def adapt(self, better: bool) -> None:
        """Damping slows the flattest directions, so it goes while the steps meet no surprise."""
        if not better:
            self.trust, self.damping = self.trust / 2, min(4 * self.damping, 1e6)
        elif self.snapshot:
            self.trust = min(1, 1.5 * self.trust)
            if self.smoothness.value < 2 or self.damping > 1:
                self.damping /= 10
            if self.smoothness.value > 4 and self.damping < 1:
                self.damping = min(1, 10 * self.damping)


class Auto(Solver):
    """SNVRG's estimator, with a preconditioner, importance sampling and a measured step size.

    A step of level 0 takes a snapshot. It is kept if the loss has not risen, and otherwise the loop
    is run again from the last one, more carefully. The first snapshots see only a part of the data,
    so the start's own loss is measured last.
    """

    _saved = (*Solver._saved, "attempt", "start", "_at_start", "_snapshots")
    _kinds: ClassVar[dict[str, type]] = {
        **Solver._kinds,
        "Attempt": Attempt,
        "InnerLoop": InnerLoop,
        "Reference": Reference,
        "Smoothness": Smoothness,
    }

    def __init__(
        self,
        *arguments: Any,
        constants: AutoConstants | None = None,
        lessons: Lessons | None = None,
    ) -> None:
        super().__init__(*arguments)
        self.constants, self._snapshots = constants or AutoConstants(), 0
        self.observer: Callable[[Vector], None] | None = None  # sees each estimate before its use
        self._weights = self.layout.size if self.layout.is_linear else 0
        count = self.constants.first_count(self.size, self._weights)
        if self.rule.max_passes < 4:  # too few to spend any on a part of the data
            count = self.size
        self.attempt = Attempt(count, Smoothness(), [])
        self._inherited = lessons.snapshot if lessons else None
        if lessons:
            self.attempt = Attempt(
                self.size,
                Smoothness(lessons.smoothness),
                [],
                preconditioner=lessons.preconditioner,
                damping=lessons.learnt[1],
                learnt=lessons.learnt,
            )
        self._at_start: Snapshot | None = None
        self._derived: tuple[Estimator, NestedSchedule] | None = None

    @property
    def schedule(self) -> NestedSchedule:
        """That of the latest outer loop."""
        return self._of_snapshot()[1]

    @property
    def idle(self) -> int:
        return self.attempt.idle

    @property
    def is_stuck(self) -> bool:
        return self.idle >= PATIENCE

    @property
    def history(self) -> list[Record]:
        return [Record(*row) for row in self.attempt.history]

    @property
    def lessons(self) -> Lessons | None:
        attempt = self.attempt
        if not (attempt.preconditioner and attempt.snapshot and attempt.learnt):
            return None
        snapshot = replace(attempt.snapshot, output_grads=None)
        return Lessons(attempt.preconditioner, snapshot, attempt.smoothness.value, attempt.learnt)

    def step_for(self, gradient: Tensor) -> Tensor:
        return -self._solve(gradient)

    def _start_loss(self) -> float:
        return self._at_start.loss if self._at_start else -math.inf

    def _affords_a_step(self) -> bool:
        """And after it a full snapshot, which the last point needs."""
        if self.attempt.loop:
            cost = 2 * self.schedule.batch_sizes[1] + self.size
        elif self.attempt.count < self.size:
            cost = self.attempt.count + self.size
        else:
            cost = self.size
        return self._evaluations_left() >= cost

    def _evaluations_left(self) -> float:
        """Beside those that the start's own loss will take."""
        left = self.rule.max_passes * self.size - self.objective.gradient_evaluations
        return left if self._at_start else left - self.size

    def _end_of_budget(self) -> None:
        if self._evaluations_left() >= self.size:
            if self.attempt.loop:
                self.x = self.attempt.loop.mean(self.x)
            self.attempt.count = self.size
            self._next_snapshot(last=True)
        self._stop("budget", last=True)

    def _advance(self) -> float:
        if not self.attempt.loop:
            self._next_snapshot()
        if self.status == "non_finite":
            return math.nan
        snapshot = self.attempt.snapshot
        if self.status or not snapshot:
            return self.best.loss if self.best else 0.0
        self._inner_step(snapshot)
        return snapshot.loss

    def _inner_step(self, snapshot: Snapshot) -> None:
        attempt, constants, loop = self.attempt, self.constants, self.attempt.loop
        if loop:
            here = self._corrected(loop)
        else:
            here = Reference(snapshot.x, snapshot.gradient, self._solve(snapshot.gradient))
            loop = InnerLoop([here] * constants.levels)
            attempt.loop = loop
            attempt.smoothness.begin_loop()
        if self.observer:
            self.layout.load(here.x)
            self.observer(self.layout.parts(here.estimate - self.weight_decay * here.x))
        loop.position, length = loop.position + 1, self.schedule.steps_per_loop
        lr = min(constants.step * attempt.trust / attempt.smoothness.value, 1e30)
        # Where the loss is all but straight, the curvature promises more than there is to gain.
        most = constants.most_fall * snapshot.magnitude
        if 0 < most < math.inf:
            fall = lr * float(here.estimate @ here.direction)
            if fall > most:
                lr *= most / fall
        whole = attempt.preconditioner and attempt.preconditioner.is_whole(self.layout)
        counts = loop.position > (1 - constants.averaged) * length
        momentum = constants.whole_momentum if whole else constants.momentum
        self.x = loop.move(here, lr, momentum, counts)
        if loop.position == length:
            self.x, attempt.loop = loop.mean(self.x), None

    def _corrected(self, loop: InnerLoop) -> Reference:
        """The estimate at x, or if the loop is diverging, that at the snapshot."""
        (estimator, schedule), smoothness = self._of_snapshot(), self.attempt.smoothness
        level = schedule.level(loop.position)
        outer, random = loop.references[level - 1], generator(self.seed, Purpose.BATCH, self.steps)
        batch = estimator.draw(schedule.batch_sizes[level], random)
        change, diverging = estimator.correction(self.x, outer.x if level > 1 else None, batch)
        direction = self._solve(change)
        top, bottom = torch.stack([change @ direction, change @ (self.x - outer.x)]).cpu().tolist()
        if diverging or not math.isfinite(top + bottom):
            smoothness.back_off()
            return loop.restart()
        smoothness.observe(top, bottom)
        return loop.store(
            level, Reference(self.x, change + outer.estimate, direction + outer.direction)
        )

    def _next_snapshot(self, last: bool = False) -> None:
        """Take a snapshot, and go on from it or from the one before. `last`: no budget is left."""
        attempt = self.attempt
        self.x, attempt.smoothness = self.agreed((self.x, attempt.smoothness))
        new, curvature = self._take(self.x, attempt.count)
        if attempt.snapshot is None and attempt.count == self.size:
            self._at_start = replace(new, output_grads=None, importance=None)

        if self.best:
            better = self._compare_with_best(self.best, new)
        elif new.finite:
            better = self._improves_on_partial_snapshot(new)
        else:  # at this point, or for some samples at any
            if self._at_start or last:
                self._stop("budget", last=True)
            else:
                self._begin_again()
            return

        attempt.adapt(better)
        if better:
            self._keep(new, curvature)
        self.x = (attempt.snapshot or new).x
        if self.best:
            status = self.rule.check(self)
            if status:
                self._stop(status, last or status == "stopped")

    def _compare_with_best(self, best: Snapshot, new: Snapshot) -> bool:
        """Whether a full snapshot is no higher. It notes the secant, and any progress."""
        attempt = self.attempt
        attempt.secants = remembered(attempt.secants, best, new, self.constants.memory)
        least_loss = min(record.loss for record in self.history)
        least_norm = min(record.grad_norm for record in self.history)
        # Changes that rounding hides must not add up to more than that.
        better = best.rise_to(new) <= 0 and new.loss <= least_loss + new.rounding
        gained = new.loss < least_loss - new.rounding or new.grad_norm < 0.9 * least_norm
        attempt.idle = 0 if better and gained else attempt.idle + 1
        return better

    def _improves_on_partial_snapshot(self, new: Snapshot) -> bool:
        old = self.attempt.snapshot
        if old is None:
            return True
        if self.attempt.trust < 0.1:  # after several failures, its few samples have no more to give
            return True
        return self._holds_on_its_samples(old, new)

    def _keep(self, new: Snapshot, curvature: Curvature | None) -> None:
        attempt, size = self.attempt, self.size
        self.rule.learn_units(new.magnitude)
        attempt.snapshot, attempt.snapshot_smoothness = new, attempt.smoothness.value
        if attempt.count == size:
            self.best = replace(new, output_grads=None, importance=None)
            attempt.history.append([self.passes, new.loss, new.grad_norm])
        attempt.count = self.constants.next_count(attempt.count, size)
        if curvature is None or not self._is_stale():
            return
        attempt.built_at = self.objective.gradient_evaluations
        attempt.learnt = [new.loss, attempt.damping] if curvature.complete else None
        if self.constants.precondition and not (self.best and self.rule.accepts(new)):
            attempt.preconditioner = Preconditioner.of(
                self.layout, curvature, self.weight_decay, attempt.damping, attempt.preconditioner
            )

    def _stop(self, status: Status, last: bool) -> None:
        """Unless the start is lower, and there is time to descend from it."""
        if self.status:
            return
        if self.best and self.best.loss < self.rule.least_start_loss:
            self.status, self.x = status, self.best.x
            return
        if not self._at_start:
            order = np.arange(self.size)
            self._at_start = take_snapshot(self.objective, self.start, order, self.weight_decay)[0]
        first = self._at_start
        if not self.best or first.loss < self.best.loss - first.rounding:
            self._begin_again()
            if not last:
                return
            self.best = first if first.finite else None
            if status != "stopped":
                status = "converged" if self.rule.accepts(first) else "budget"
        if self.best:
            self.status, self.x = status, self.best.x
        else:
            self.status, self.x = "non_finite", self.start

    def _begin_again(self) -> None:
        """From the start, on all samples, so that the loss can only fall."""
        self.x, self.best = self.start, None
        self.attempt = Attempt(self.size, Smoothness(), [])

    def _take(self, x: Tensor, count: int) -> tuple[Snapshot, Curvature | None]:
        self._snapshots += 1
        random = partial(generator, self.seed, Purpose.CURVATURE, self._snapshots)
        attempt, indices = self.attempt, self._samples(count)
        old = attempt.snapshot or self._inherited
        if old and len(old.losses) == count and not self._is_stale(count):
            new = take_snapshot(self.objective, x, indices, self.weight_decay, reusable=True)[0]
            return replace(new, importance=old.importance), None
        sketches = sketches_of(self.layout, attempt.preconditioner, random())
        return take_snapshot(self.objective, x, indices, self.weight_decay, sketches, random)

    def _is_stale(self, further: int = 0) -> bool:
        """Whether a new preconditioner would repay its cost, after `further` evaluations."""
        attempt = self.attempt
        if attempt.preconditioner is None:
            return True
        served = self.objective.gradient_evaluations + further - attempt.built_at
        return served * self._change_of_curvature() >= self.constants.renewal

    def _change_of_curvature(self) -> float:
        """From 0 to 1. A linear model's follows its outputs, which settle as its loss does."""
        attempt, last = self.attempt, self.attempt.snapshot or self._inherited
        if not (attempt.learnt and last and last.magnitude):
            return 1
        loss, damping = attempt.learnt
        change = abs(loss - last.loss)
        if len(attempt.history) > 1:  # about as much again by the next snapshot
            change += attempt.history[-2][1] - last.loss
        elif not self._inherited:
            return 1
        of_damping = 0 if damping == attempt.damping else NEW_DAMPING
        return min(1, abs(change) / last.magnitude + of_damping)

    def _solve(self, vector: Tensor) -> Tensor:
        inverse, secants = self.attempt.preconditioner, self.attempt.secants
        initial = partial(inverse.solve, self.layout) if inverse else torch.clone
        return secants.solve(vector, initial) if secants else initial(vector)

    def _of_snapshot(self) -> tuple[Estimator, NestedSchedule]:
        snapshot = self.attempt.snapshot
        assert snapshot is not None
        if self._derived is None or self._derived[0].snapshot is not snapshot:
            objective, constants = self.objective, self.constants
            count, smoothness = len(snapshot.losses), self.attempt.snapshot_smoothness
            samples = self._samples(count)
            estimator = Estimator(objective, snapshot, samples, self.weight_decay, constants)
            sizes = objective.per_sample.least_batch, objective.chunk_size or count
            outputs = self.layout.blocks[-1].outputs if self.layout.blocks else 1
            schedule = constants.schedule(count, smoothness, sizes, outputs, self._weights)
            self._derived = estimator, schedule
        return self._derived

    def _samples(self, count: int) -> np.ndarray:
        """Those of a snapshot, which include those of any smaller one."""
        chosen = self._order[:count]
        return np.sort(chosen) if self.objective.per_sample.reads_in_order else chosen

    def _holds_on_its_samples(self, old: Snapshot, new: Snapshot) -> bool:
        """Whether the loss has not risen on the old snapshot's samples."""
        losses = new.losses.cpu().double().numpy()
        shared = np.isin(self._samples(len(losses)), self._order[: len(old.losses)])
        loss = new.loss + float(losses[shared].mean() - losses.mean())
        return loss <= old.loss + old.rounding

    @cached_property
    def _order(self) -> np.ndarray:
        return generator(self.seed, Purpose.SHUFFLE).permutation(self.size)


@stepper_for.register(Auto)
class AutoStepper(SolverStepper):
    optimizer: Auto
    has_estimate, recovers = True, True

    def next_loop(self, step: Callable[[], object]) -> dict[int, tuple[int, int]]:
        """It knows a loop only once it has begun it."""
        solver = self.optimizer
        step()
        while not (solver.status or (solver.attempt.loop and solver.attempt.loop.position == 1)):
            step()
        snapshot = solver.attempt.snapshot
        if solver.status or not snapshot:
            return {}
        schedule, single = solver.schedule, int(bool(snapshot.output_grads))
        levels = map(schedule.level, range(schedule.steps_per_loop))
        return {
            number: (level, schedule.batch_sizes[level] * (2 if level > single else 1))
            for number, level in enumerate(levels, solver.steps - 1)
        }

    def adopt_result(self, loss: float, start_loss: float) -> dict[str, Any]:
        """A budget may end in a loop that the next snapshot would have refused."""
        fell_back = not self.status and self.optimizer.fall_back(loss, start_loss)
        return {"fell_back": True} if fell_back else {}
