"""Whether a small gradient is that of an endless slope, as with separable classes."""

from typing import TYPE_CHECKING

from torch import Tensor

from snvrg.solvers.preconditioner import remembered
from snvrg.solvers.snapshot import Snapshot

if TYPE_CHECKING:
    from snvrg.solvers.solver import Solver

LONG_STEP = 2e-3
"""Of the weights' norm. A step to the minimum that is longer may be one of an endless row."""
LARGE_FALL = 1e-2
"""Of the loss. Where a step promises more although the gradient is small, all losses may vanish."""
CORRECTIONS = 12
"""The most steps by which a far point is brought down to the floor of its valley."""


def runs_off(solver: "Solver") -> bool:
    """Whether the loss is no higher far away. It spends passes only if the next step is long."""
    best = solver.best
    assert best is not None
    fall, length = solver.remaining()
    if not length >= LONG_STEP:
        return False
    if fall >= LARGE_FALL * best.magnitude and solver.affords_a_pass():
        doubled = solver.probe(2 * best.x)  # which doubles the margins of wholly separated classes
        if best.rise_to(doubled) <= 0 and _some_losses_vanish(best, doubled):
            return True
    if not solver.affords_a_pass():
        return False
    move = solver.step_to_minimum() * max(10, 1 / length)
    if (best.x + move).norm() < best.x.norm():  # the minimum may be at zero, so it goes beyond
        move = 3 * move
    far = solver.probe(best.x + move)
    if solver.layout.is_linear and _some_losses_vanish(best, far):
        far = _corrected(solver, best, far)
    return best.rise_to(far) <= 0


def _some_losses_vanish(best: Snapshot, far: Snapshot) -> bool:
    """Those of separated samples do. Along weights that only cancel each other, all losses stay."""
    before, after = best.losses.cpu().abs(), far.losses.cpu().abs()
    if not before.any():
        return False
    tiny = 1e-4 * before[before > 0].min()
    return int((after <= tiny).sum()) >= int((before <= tiny).sum()) + 2  # one may by chance


def _corrected(solver: "Solver", best: Snapshot, far: Snapshot) -> Snapshot:
    """The long step has also magnified the errors of the weights that do have a best value.

    Quasi-Newton steps across its direction remove those, while they promise to get about as low as
    `best`. Around a minimum they cannot, since they keep their distance from it. A rise by more
    than the whole loss is no such error, and ends the search.
    """
    axis = (far.x - best.x) / (far.x - best.x).norm()

    def across(vector: Tensor) -> Tensor:
        return vector - axis * (axis @ vector)

    def inverse(gradient: Tensor) -> Tensor:
        return -across(solver.step_for(across(gradient)))

    secants = None
    for _ in range(CORRECTIONS):
        rise = best.rise_to(far)
        if not (0 < rise < best.magnitude and solver.affords_a_pass()):
            break
        uphill = secants.solve(far.gradient, inverse) if secants else inverse(far.gradient)
        step = solver.agreed(-uphill)
        promised = -float(far.gradient @ step) / 2
        if not promised > rise / 8:
            break
        corrected = solver.probe(far.x + step * min(1, rise / promised))  # no more is to gain
        if not corrected.finite:
            break
        secants = remembered(secants, far, corrected, CORRECTIONS)
        if far.rise_to(corrected) < 0:
            far = corrected
    return far
