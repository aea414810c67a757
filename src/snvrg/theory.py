"""The parameters that the theorems of Zhou, Xu and Gu (JMLR 2020) prescribe.

The arguments are the paper's constants:

    size                    n
    smoothness              L or L_1, the gradient's Lipschitz constant
    hessian_lipschitz       L_2
    third_order             L_3, the third derivative's Lipschitz constant
    variance                σ², of one sample's gradient
    gap                     Δ_F = F(x_0) − min F
    dominance               τ, for which F(x) − min F ≤ τ·‖∇F(x)‖²
    tolerance               ε
    curvature_tolerance     ε_H

Logarithms are to base 2, as in the paper, and counts are rounded up. A batch cannot exceed n, so
larger ones are capped at n, and `Prescription.capped` says so. Where a theorem's constant differs
from its proof's, it is the theorem's: docs/local-minima.md lists them.
"""

import math
from dataclasses import dataclass, replace

from snvrg.optim.checks import non_negative, positive, whole
from snvrg.optim.schedule import NestedSchedule

__all__ = [
    "Prescription",
    "theorem_12",
    "theorem_14",
    "theorem_18",
    "theorem_21",
    "theorem_23",
    "theorem_26",
]

_C = 6000
"""Of Lemma 28 and Corollary 32. The proofs of Theorems 14 and 23 take their constant from there."""
_C1_ONLINE = 200


@dataclass(frozen=True)
class Prescription:
    """What a theorem prescribes. Fields that it does not mention are `None`.

    Examples:
        >>> found = theorem_12(size=10**6, smoothness=1, variance=256 / 12000, gap=1, tolerance=1)
        >>> found.schedule
        NestedSchedule(batch_sizes=(256, 55296, 2304, 96), loop_lengths=(2, 2, 4))
    """

    schedule: NestedSchedule
    lr: float  # 1/(10M)
    capped: bool
    loops: int | None = None  # S
    stages: int | None = None  # U: the stages of Algorithm 3, or the rounds of Algorithms 4 and 5
    escape_step: float | None = None  # η
    failure_probability: float | None = None  # δ, of one search for negative curvature


def theorem_12(
    *, size: int, smoothness: float, variance: float, gap: float, tolerance: float
) -> Prescription:
    """For `SNVRGRandomOutput` (Algorithm 2) to reach E‖∇F‖² ≤ ε².

    Examples:
        >>> theorem_12(size=10**6, smoothness=1, variance=256 / 12000, gap=1, tolerance=1).loops
        750
    """
    positive(smoothness=smoothness, variance=variance, tolerance=tolerance)
    non_negative(gap=gap)
    found = _equation_12(2 * _C * variance / tolerance**2, size, 6 * smoothness)
    root = math.sqrt(found.schedule.batch_sizes[0])
    return replace(found, loops=_count(2 * _C * smoothness * gap / (root * tolerance**2)))


def theorem_14(
    *, size: int, smoothness: float, variance: float, gap: float, dominance: float, tolerance: float
) -> Prescription:
    """For `SNVRGPL` (Algorithm 3) to reach E[F − min F] ≤ ε.

    Examples:
        >>> theorem_14(size=10**6, smoothness=1, variance=1, gap=4, dominance=1, tolerance=1).stages
        3
    """
    positive(
        smoothness=smoothness, variance=variance, gap=gap, dominance=dominance, tolerance=tolerance
    )
    found = _equation_12(4 * _C * dominance * variance / tolerance, size, 6 * smoothness)
    loops = _count(2 * _C * dominance * smoothness / math.sqrt(found.schedule.batch_sizes[0]))
    return replace(found, loops=loops, stages=_count(math.log2(2 * gap / tolerance)))


def theorem_18(
    *,
    size: int,
    smoothness: float,
    hessian_lipschitz: float,
    gap: float,
    tolerance: float,
    curvature_tolerance: float,
) -> Prescription:
    """For `SNVRGNeon` (Algorithm 4) to find an (ε, ε_H)-approximate local minimum.

    Examples:
        >>> constants = dict(size=10**6, smoothness=1, hessian_lipschitz=2, gap=1)
        >>> theorem_18(**constants, tolerance=0.1, curvature_tolerance=0.25).escape_step
        0.125
    """
    positive(smoothness=smoothness, hessian_lipschitz=hessian_lipschitz, gap=gap)
    _check_tolerances(tolerance, curvature_tolerance)
    escapes = gap * hessian_lipschitz**2 / curvature_tolerance**3
    return replace(
        _equation_12(size, size, 6 * smoothness),
        stages=_count(24 * escapes + 1800 * smoothness * gap / (tolerance**2 * math.sqrt(size))),
        escape_step=curvature_tolerance / hessian_lipschitz,
        failure_probability=1 / (144 * escapes),
    )


def theorem_23(
    *,
    size: int,
    smoothness: float,
    third_order: float,
    gap: float,
    tolerance: float,
    curvature_tolerance: float,
) -> Prescription:
    """Theorem 18 under third-order smoothness, which allows a longer escape.

    Examples:
        >>> constants = dict(size=10**6, smoothness=1, third_order=3, gap=1)
        >>> theorem_23(**constants, tolerance=0.1, curvature_tolerance=0.25).escape_step
        0.5
    """
    positive(smoothness=smoothness, third_order=third_order, gap=gap)
    _check_tolerances(tolerance, curvature_tolerance)
    escapes = gap * third_order / curvature_tolerance**2
    descents = 1800 * _C * smoothness * gap / (tolerance**2 * math.sqrt(size))
    return replace(
        _equation_12(size, size, 6 * smoothness),
        stages=_count(12 * escapes + descents),
        escape_step=math.sqrt(3 * curvature_tolerance / third_order),
        failure_probability=1 / (72 * escapes),
    )


def theorem_21(
    *,
    smoothness: float,
    hessian_lipschitz: float,
    variance: float,
    gap: float,
    tolerance: float,
    curvature_tolerance: float,
    size: int | None = None,
) -> Prescription:
    """For `SNVRGNeon(online=True)` (Algorithm 5). Without `size`, the data is a stream.

    Examples:
        >>> constants = dict(variance=1, smoothness=1, hessian_lipschitz=2, gap=1)
        >>> theorem_21(**constants, tolerance=0.1, curvature_tolerance=0.25).escape_step
        0.125
    """
    positive(smoothness=smoothness, hessian_lipschitz=hessian_lipschitz, variance=variance, gap=gap)
    _check_tolerances(tolerance, curvature_tolerance)
    hardness = hessian_lipschitz**2 / curvature_tolerance**3
    return replace(
        _online(size, smoothness, variance, gap, tolerance, 54 * hardness, 216 * hardness),
        escape_step=curvature_tolerance / hessian_lipschitz,
        failure_probability=1 / (3000 * gap * hardness),
    )


def theorem_26(
    *,
    smoothness: float,
    third_order: float,
    variance: float,
    gap: float,
    tolerance: float,
    curvature_tolerance: float,
    size: int | None = None,
) -> Prescription:
    """Theorem 21 under third-order smoothness, which allows a longer escape.

    Examples:
        >>> constants = dict(variance=1, smoothness=1, third_order=1, gap=1)
        >>> theorem_26(**constants, tolerance=0.1, curvature_tolerance=0.25).escape_step
        0.5
    """
    positive(smoothness=smoothness, third_order=third_order, variance=variance, gap=gap)
    _check_tolerances(tolerance, curvature_tolerance)
    hardness = third_order / curvature_tolerance**2
    return replace(
        _online(size, smoothness, variance, gap, tolerance, 36 * hardness, 72 * hardness),
        escape_step=math.sqrt(curvature_tolerance / third_order),
        failure_probability=1 / (1000 * gap * hardness),
    )


def _online(
    size: int | None,
    smoothness: float,
    variance: float,
    gap: float,
    tolerance: float,
    noise_weight: float,
    escapes_per_gap: float,
) -> Prescription:
    """What Theorems 21 and 26 share: equations 17 and 20, ρ and U."""
    noise, descents = noise_weight * variance / smoothness, gap * smoothness / tolerance**2
    logarithm = math.log2(2500 * _C1_ONLINE * max(noise, 6) * descents)
    batch = _count(variance / tolerance**2 * max(64 * (1 + logarithm), 96 * _C1_ONLINE))
    root = math.sqrt(min(batch, size or batch))
    rho = max(noise / root, 6)
    found = _equation_12(batch, size, 2 * rho * smoothness)
    return replace(
        found,
        capped=found.capped or batch > found.schedule.batch_sizes[0],
        stages=_count(escapes_per_gap * gap + 96 * _C1_ONLINE * rho * descents / root),
    )


def _equation_12(batch: float, size: int | None, m: float) -> Prescription:
    limit = math.inf if size is None else whole("size", size)
    first = _count(min(batch, limit))
    if first <= 4:
        raise ValueError(
            f"These constants give B_0 = {first}, and the theorem needs more than 4. "
            "Lower the tolerance."
        )
    # In integers: a floating-point root of a perfect power may fall just short of it.
    levels = (first.bit_length() - 1).bit_length() - 1
    roots = [first]
    for _ in range(levels):
        roots.append(math.isqrt(roots[-1]))
    lengths = [roots[levels], *(roots[levels + 2 - level] for level in range(2, levels + 1))]
    sizes = [6 ** (levels - i) * math.prod(lengths[i:]) ** 2 for i in range(levels)]
    schedule = NestedSchedule([first, *(int(min(each, limit)) for each in sizes)], lengths)
    return Prescription(schedule, lr=1 / (10 * m), capped=max(sizes) > limit)


def _count(value: float) -> int:
    """Round up, to at least 1, but not for the last bits of a product that should be whole."""
    nearest = round(value)
    return max(1, nearest if math.isclose(value, nearest, rel_tol=1e-14) else math.ceil(value))


def _check_tolerances(tolerance: float, curvature_tolerance: float) -> None:
    for name, value in (("tolerance", tolerance), ("curvature_tolerance", curvature_tolerance)):
        if not 0 < value < 1:
            raise ValueError(f"The theorem needs {name} between 0 and 1, not {value}.")
