"""Curves of (passes, loss, gradient norm, seconds) for auto.py. Measuring is free."""

import math
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import torch

import snvrg
from snvrg.batches.readers import Workers
from snvrg.objectives.threaded import Threaded
from snvrg.solvers.auto import Auto
from snvrg.solvers.constants import AutoConstants
from snvrg.solvers.lbfgs import LBFGS
from snvrg.solvers.saga import SAGA
from snvrg.solvers.stopping import StoppingRule, Tolerances

from solver_problems import Instance

TOLERANCE = 1e-6


class Point(NamedTuple):
    passes: float
    loss: float
    grad_norm: float
    seconds: float


class Curve(NamedTuple):
    """`stopped` is the whole cost, if the method found that it had converged."""

    points: list[Point]
    stopped: float | None = None

    def reaching(self, loss: float) -> Point | None:
        return next((each for each in self.points if each.loss <= loss), None)


def _follow(
    instance: Instance, moves: Iterator[tuple[float, torch.Tensor]], passes: float, loss: float
) -> list[Point]:
    points, seconds, start = [], 0.0, time.perf_counter()
    for spent, x in moves:
        seconds += time.perf_counter() - start
        found = instance.measure(x)
        points.append(Point(spent, found.loss, found.grad_norm, seconds))
        if spent >= passes or found.loss <= loss or not found.finite:
            break
        start = time.perf_counter()
    return points


def _stepped(
    instance: Instance, solver: Any, due: Callable[[], bool], passes: float, loss: float
) -> Curve:
    def moves() -> Iterator[tuple[float, torch.Tensor]]:
        while not solver.status:
            solver.advance()
            if due():
                yield solver.passes, solver.x

    points = _follow(instance, moves(), passes, loss)
    return Curve(points, points[-1].passes if solver.status == "converged" else None)


def auto(
    instance: Instance, passes: float, loss: float, tolerance: float = TOLERANCE, **parts: Any
) -> Curve:
    """Its points are the loops' means."""
    solver = Auto(
        instance.objective,
        instance.decay,
        StoppingRule(Tolerances(tolerance)),
        instance.seed,
        constants=AutoConstants(**parts),
    )
    return _stepped(instance, solver, lambda: not solver.attempt.loop, passes, loss)


def saga(instance: Instance, passes: float, loss: float) -> Curve:
    solver = SAGA(
        instance.objective, instance.decay, StoppingRule(Tolerances(TOLERANCE)), instance.seed
    )
    every = max(1, len(solver.sampler) // 4)
    return _stepped(instance, solver, lambda: solver.steps % every == 0, passes, loss)


def lbfgs(instance: Instance, passes: float, loss: float, precondition: bool = False) -> Curve:
    """Like the others', a point is credited before its own evaluation."""
    points, start = [], time.perf_counter()
    solver = LBFGS(
        instance.objective,
        instance.decay,
        StoppingRule(Tolerances(TOLERANCE)),
        instance.seed,
        precondition=precondition,
    )
    while not solver.status and solver.passes < passes:
        solver.advance()
        spent, seconds = solver.passes, time.perf_counter() - start
        points.append(Point(spent - 1, solver.best.loss, solver.best.grad_norm, seconds))
    return Curve(points, spent if solver.status == "converged" else None)


def scipy_lbfgs(instance: Instance, passes: float, loss: float) -> Curve:
    """A check that ours is no weaker."""
    points, start = [], time.perf_counter()

    def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
        found = instance.measure(torch.tensor(x))
        points.append(Point(len(points), found.loss, found.grad_norm, time.perf_counter() - start))
        done = found.grad_norm <= TOLERANCE
        return found.loss, found.gradient.numpy() * (not done)

    options = {"maxfun": passes, "maxiter": passes, "ftol": 0, "gtol": 0, "maxcor": 20}
    first = instance.layout.read().numpy()
    scipy.optimize.minimize(evaluate, first, jac=True, method="L-BFGS-B", options=options)
    return Curve(points, len(points) if points[-1].grad_norm <= TOLERANCE else None)


def svrg(
    instance: Instance, passes: float, loss: float, lr: float, batch: int, share: float
) -> Curve:
    """Charged one gradient for each inner sample, as if it kept its output gradients too."""
    model, size = instance.model, instance.size
    schedule = snvrg.NestedSchedule([size, batch], [length := int(share * size / batch)])
    optimizer = snvrg.SNVRG(model, lr, schedule, weight_decay=instance.decay)
    sampler = snvrg.NestedBatchSampler(size, schedule, instance.seed, reshuffle=True)
    objective = instance.parts.objective()
    objective.backend = Threaded(instance.parts, None, Workers(1))

    def moves() -> Iterator[tuple[float, torch.Tensor]]:
        for loop in range(1, math.ceil(passes)):
            for _ in range(length):
                optimizer.step(objective.closure(sampler.batch(optimizer.steps)))
            yield loop * (1 + (length - 1) * batch / size), instance.layout.read()

    return Curve(_follow(instance, moves(), passes, loss))
