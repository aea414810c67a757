"""The expected values were worked out from the theorems' statements, with round constants."""

import math

import pytest

from snvrg import NestedSchedule, theory

LOCAL = {"smoothness": 2, "gap": 3, "tolerance": 0.5, "curvature_tolerance": 0.25}


def schedule_for(first, size=10**30):
    return theory.theorem_12(size=size, smoothness=1, variance=first / 12000, gap=1, tolerance=1)


@pytest.mark.parametrize(
    ("first", "lengths", "sizes"),
    [
        (5, (2,), (24,)),
        (255, (3, 3), (2916, 54)),
        (256, (2, 2, 4), (55296, 2304, 96)),
        (3**16, (3, 3, 9, 81), (6**4 * 3**16, 6**3 * 3**14, 36 * 3**12, 6 * 3**8)),
        (3**16 - 1, (2, 2, 8, 80), (6**4 * 2560**2, 6**3 * 1280**2, 36 * 640**2, 6 * 80**2)),
    ],
)
def test_equation_12(first, lengths, sizes):
    found = schedule_for(first)
    assert found.schedule == NestedSchedule((first, *sizes), lengths)
    assert not found.capped


def test_batches_are_capped_at_the_size():
    found = schedule_for(256, size=1000)
    assert (found.schedule.batch_sizes, found.capped) == ((256, 1000, 1000, 96), True)


def test_theorems_12_and_14():
    constants = {"size": 10_000, "smoothness": 2, "variance": 5, "gap": 4, "tolerance": 0.5}
    first, second = theory.theorem_12(**constants), theory.theorem_14(**constants, dominance=3)
    assert (first.schedule.batch_sizes[0], first.lr, first.loops) == (10_000, 1 / 120, 3840)
    assert (second.schedule, second.loops, second.stages) == (first.schedule, 720, 4)


def test_theorems_18_and_23():
    second = theory.theorem_18(size=10_000, hessian_lipschitz=4, **LOCAL)
    assert (second.lr, second.escape_step, second.stages) == (1 / 120, 1 / 16, 73_728 + 432)
    assert second.failure_probability == pytest.approx(1 / 442_368)
    third = theory.theorem_23(size=10_000, third_order=3, **LOCAL)
    assert (third.escape_step, third.stages) == (0.5, 1728 + 2_592_000)
    assert third.failure_probability == pytest.approx(1 / 10_368)


def test_theorems_21_and_26():
    root = math.sqrt(76_800)
    second = theory.theorem_21(hessian_lipschitz=4, variance=1, **LOCAL)
    rho = 27_648 / root
    assert second.schedule.batch_sizes[0] == 76_800
    assert second.lr == pytest.approx(1 / (40 * rho))
    assert second.stages == pytest.approx(663_552 + 460_800 * rho / root, abs=1)
    assert (second.escape_step, second.failure_probability) == (1 / 16, 1 / 9_216_000)
    third = theory.theorem_26(third_order=4, variance=1, **LOCAL)
    assert third.lr == pytest.approx(1 / 240)  # rho is 6
    assert third.stages == math.ceil(13_824 + 460_800 * 6 / root)
    assert (third.escape_step, third.failure_probability) == (0.25, 1 / 192_000)


def test_constants_outside_a_theorem_are_refused():
    with pytest.raises(ValueError, match="B_0 = 4"):
        schedule_for(4)
    with pytest.raises(ValueError, match="tolerance between 0 and 1"):
        theory.theorem_18(size=100, hessian_lipschitz=1, **LOCAL | {"tolerance": 2})
