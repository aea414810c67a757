"""The wrapper and the successors, each against a naive transcription of its update."""

import itertools

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from snvrg import (
    SARAH,
    STORM,
    CoinFlipSchedule,
    DelayedSchedule,
    NestedBatchSampler,
    NestedOptimizer,
    NestedSchedule,
)

from references import Waves, outer_loops

PROBLEM = Waves()
gradient = PROBLEM.gradient
SCHEDULE = NestedSchedule((16, 8, 3), (2, 3))


def batches(schedule, steps=24):
    return [NestedBatchSampler(40, schedule).batch(step) for step in range(steps)]


def close(actual, expected):
    assert_allclose(actual, expected, rtol=0, atol=1e-10)


def adam_by_hand(lr):
    m, s, count = 0, 0, itertools.count(1)

    def update(x, v):
        nonlocal m, s
        m, s, t = 0.9 * m + 0.1 * v, 0.999 * s + 0.001 * v**2, next(count)
        return x - lr * m / (1 - 0.9**t) / (np.sqrt(s / (1 - 0.999**t)) + 1e-8)

    return update


@pytest.mark.parametrize(
    ("base", "update"),
    [
        (torch.optim.SGD, lambda: lambda x, v: x - 0.05 * v),
        (torch.optim.Adam, lambda: adam_by_hand(0.05)),
    ],
)
def test_at_one_the_base_optimizer_gets_algorithm_6s_estimate(base, update):
    x = PROBLEM.parameter()
    expected = outer_loops(
        4, gradient, PROBLEM.start, update(), SCHEDULE, NestedBatchSampler(40, SCHEDULE)
    )
    close(
        PROBLEM.iterates(NestedOptimizer(base([x], lr=0.05), SCHEDULE), x, batches(SCHEDULE)),
        expected,
    )


def test_at_zero_it_is_the_base_optimizer_at_its_cost():
    x, y = PROBLEM.parameter(), PROBLEM.parameter()
    nested = NestedOptimizer(
        torch.optim.AdamW([x], lr=0.05, weight_decay=0.1), SCHEDULE, coefficient=0
    )
    plain = torch.optim.AdamW([y], lr=0.05, weight_decay=0.1)
    assert (
        PROBLEM.iterates(nested, x, batches(SCHEDULE))
        == PROBLEM.iterates(plain, y, batches(SCHEDULE))
    ).all()
    assert nested.gradient_evaluations == sum(map(len, batches(SCHEDULE)))


@pytest.mark.parametrize("coefficient", [0.4, "estimated"])
def test_the_coefficient_damps_the_correction(coefficient):
    w, kept, moments, expected = PROBLEM.start, {}, {1: np.zeros(2), 2: np.zeros(2)}, []
    for step, batch in enumerate(batches(SCHEDULE)):
        level, v = SCHEDULE.level(step), gradient(w, batch)
        if level:
            point, outer = kept[level - 1]
            c, alpha = outer - gradient(point, batch), coefficient
            if coefficient == "estimated":
                alpha = (
                    np.clip(moments[level][0] / moments[level][1], 0, 1) if moments[level][1] else 1
                )
                moments[level] = 0.9 * moments[level] + 0.1 * np.array([-v @ c, c @ c])
            v = v + alpha * c
        kept |= dict.fromkeys(range(level, 2), (w, v))
        expected.append(w := w - 0.3 * v)
    x = PROBLEM.parameter()
    optimizer = NestedOptimizer(torch.optim.SGD([x], lr=0.3), SCHEDULE, coefficient=coefficient)
    close(PROBLEM.iterates(optimizer, x, batches(SCHEDULE)), expected)


def test_a_scheduler_still_reaches_the_base_after_loading():
    optimizer = NestedOptimizer(torch.optim.Adam([PROBLEM.parameter()], lr=0.1), SCHEDULE)
    optimizer.load_state_dict(optimizer.state_dict())
    torch.optim.lr_scheduler.OneCycleLR(optimizer, max_lr=1.0, total_steps=9)
    assert optimizer.base.param_groups[0]["lr"] == pytest.approx(1 / 25)


def test_sarah():
    schedule = NestedSchedule((40, 4), (6,))
    supply, w, expected = iter(batches(schedule)), PROBLEM.start, []
    for _ in range(4):
        v = gradient(w, next(supply))
        previous, w = w, w - 0.1 * v
        expected.append(w)
        for batch in itertools.islice(supply, 5):
            v = gradient(w, batch) - gradient(previous, batch) + v
            previous, w = w, w - 0.1 * v
            expected.append(w)
    x = PROBLEM.parameter()
    close(PROBLEM.iterates(SARAH([x], 0.1, schedule), x, batches(schedule)), expected)


def test_page():
    schedule = CoinFlipSchedule((30, 4), probability=0.2)
    first, *rest = drawn = batches(schedule, 500)
    w, g, expected = PROBLEM.start, gradient(PROBLEM.start, first), []
    for batch in rest:
        expected.append(new := w - 0.1 * g)
        g = (
            gradient(new, batch)
            if len(batch) == 30
            else g + gradient(new, batch) - gradient(w, batch)
        )
        w = new
    x = PROBLEM.parameter()
    close(PROBLEM.iterates(SARAH([x], 0.1, schedule), x, drawn[:-1]), expected)
    assert np.mean([len(batch) == 30 for batch in rest]) == pytest.approx(0.2, abs=0.05)


def test_storm():
    schedule, (k, c, w0) = CoinFlipSchedule((4, 4), probability=0), (0.2, 5.0, 0.3)
    first, *rest = drawn = batches(schedule)
    w, d = PROBLEM.start, gradient(PROBLEM.start, first)
    squares, expected = d @ d, []
    for batch in rest:
        eta = k / (w0 + squares) ** (1 / 3)
        expected.append(new := w - eta * d)
        g = gradient(new, batch)
        w, d, squares = new, g + (1 - c * eta**2) * (d - gradient(w, batch)), squares + g @ g
    x = PROBLEM.parameter()
    close(PROBLEM.iterates(STORM([x], k, schedule, c=c, w=w0), x, drawn[:-1]), expected)


def test_reshuffled_levels_see_each_sample_once_across_the_switch():
    schedule = DelayedSchedule(NestedSchedule((10, 4), (3,)), plain_steps=5)
    drawn = [NestedBatchSampler(42, schedule, reshuffle=True).batch(step) for step in range(40)]
    assert [len(batch) for batch in drawn[:9]] == [4] * 5 + [10, 4, 4, 10]
    for size in (4, 10):
        indices = np.concatenate([batch for batch in drawn if len(batch) == size])
        assert len(set(indices[:40])) == len(set(indices[40:80])) == 40
        assert list(indices[:40]) != list(indices[40:80])
