"""Curves of (passes, loss, gradient norm, seconds) for benchmark_auto.py. Measuring is free."""

import math
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import torch

import snvrg
from snvrg.gradients.parallel import ParallelObjective
from snvrg.gradients.saga import SAGA
from snvrg.gradients.workers import Workers
from snvrg.optim.solvers.auto import Auto
from snvrg.optim.solvers.lbfgs import LBFGS
from snvrg.optim.solvers.recipe import Recipe
from snvrg.optim.solvers.snapshot import take_snapshot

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
                yield solver.gradient_evaluations / instance.samples.size, solver.x

    points = _follow(instance, moves(), passes, loss)
    return Curve(points, points[-1].passes if solver.status == "converged" else None)


def auto(
    instance: Instance, passes: float, loss: float, tolerance: float = TOLERANCE, **parts: Any
) -> Curve:
    """Its points are the loops' means."""
    solver = Auto(instance.samples, instance.decay, tolerance, instance.seed, Recipe(**parts))
    return _stepped(instance, solver, lambda: not solver.attempt.loop, passes, loss)


def saga(instance: Instance, passes: float, loss: float) -> Curve:
    solver = SAGA(instance.samples, instance.decay, TOLERANCE, instance.seed)
    every = max(1, len(solver.sampler) // 4)
    return _stepped(instance, solver, lambda: solver.steps % every == 0, passes, loss)


def lbfgs(instance: Instance, passes: float, loss: float, precondition: bool = False) -> Curve:
    """Like the others', a point is credited before its own evaluation."""
    samples, points, start = instance.samples, [], time.perf_counter()
    solver = LBFGS(samples, instance.decay, TOLERANCE, instance.seed, precondition=precondition)
    while not solver.status and solver.gradient_evaluations < passes * samples.size:
        solver.advance()
        spent, seconds = solver.gradient_evaluations / samples.size, time.perf_counter() - start
        points.append(Point(spent - 1, solver.best.loss, solver.best.grad_norm, seconds))
    return Curve(points, spent if solver.status == "converged" else None)


def scipy_lbfgs(instance: Instance, passes: float, loss: float) -> Curve:
    """A check that ours is no weaker."""
    samples, points, start = instance.samples, [], time.perf_counter()

    def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
        found = take_snapshot(samples, torch.tensor(x), np.arange(samples.size), instance.decay)[0]
        points.append(Point(len(points), found.loss, found.grad_norm, time.perf_counter() - start))
        done = found.grad_norm <= TOLERANCE
        return found.loss, found.gradient.numpy() * (not done)

    options = {"maxfun": passes, "maxiter": passes, "ftol": 0, "gtol": 0, "maxcor": 20}
    first = samples.layout.read().numpy()
    scipy.optimize.minimize(evaluate, first, jac=True, method="L-BFGS-B", options=options)
    return Curve(points, len(points) if points[-1].grad_norm <= TOLERANCE else None)


def svrg(
    instance: Instance, passes: float, loss: float, lr: float, batch: int, share: float
) -> Curve:
    """Charged one gradient for each inner sample, as if it kept the snapshot's slopes too."""
    model, size = instance.model, instance.samples.size
    schedule = snvrg.NestedSchedule([size, batch], [length := int(share * size / batch)])
    optimizer = snvrg.SNVRG(model, lr, schedule, weight_decay=instance.decay)
    sampler = snvrg.NestedBatchSampler(size, schedule, instance.seed, reshuffle=True)
    objective = ParallelObjective(
        model, instance.problem, instance.load, instance.data, None, Workers(1)
    )

    def moves() -> Iterator[tuple[float, torch.Tensor]]:
        for loop in range(1, math.ceil(passes)):
            for _ in range(length):
                optimizer.step(objective.closure(sampler.batch(optimizer.steps)))
            yield loop * (1 + (length - 1) * batch / size), instance.samples.layout.read()

    return Curve(_follow(instance, moves(), passes, loss))
