"""Locating the best step size roughly, from a start that may be orders of magnitude away.

Far from the optimum every measure is flat, with bumps that a neighbour would bracket. So this goes
by the training loss, which is the smoothest, and in strides.
"""

import math
from collections.abc import Mapping
from itertools import pairwise

from snvrg.sweeps.trials import Trial, same_weights

REACH, STRIDE = 12, 3
"""In rungs: how far from its start a search looks for signs of learning, and its longest step."""
UP, DOWN = 1, -1

Line = Mapping[int, Trial]
"""Trials that differ in the step size alone, by their rungs on its ladder."""


def next_rungs(line: Line, first_rung: int) -> list[int]:
    """Those to try next. None, once the training loss is clearly higher on both sides."""
    if any(trial.cost < math.inf for trial in line.values()):
        return []  # one has reached the target
    best_rung = min(line, key=lambda rung: (line[rung].loss, rung))
    best = line[best_rung]
    if best.has_learnt and same_weights(list(line.values())):
        return []  # the optimizer ignores lr

    directions = []
    if not _has_a_step_too_large(line, best_rung):
        directions.append(UP)
    if not _has_a_step_too_small(line, best_rung):
        directions.append(DOWN)
    if best.has_learnt and best_rung == min(line):
        directions.reverse()  # the loss falls towards smaller steps
    for direction in directions:
        end = max(line) if direction == UP else min(line)
        distance = abs(end - first_rung)
        if distance < REACH:
            stride = min(STRIDE, max(1, distance)) if best.has_learnt else STRIDE
            return [end + direction * stride]

    # A stride from below may have gone over the optimum, and onto a plateau beyond it.
    edge = min(rung for rung, trial in line.items() if not trial.is_clearly_behind(best))
    if best.has_learnt and edge > min(line):
        return [rung for rung in (edge - 1, edge + 1) if rung not in line]
    return []


def _has_a_step_too_large(line: Line, best_rung: int) -> bool:
    best = line[best_rung]
    if best.blew_up or best.loss == math.inf:
        return True
    return any(rung > best_rung and line[rung].is_clearly_behind(best) for rung in line)


def _has_a_step_too_small(line: Line, best_rung: int) -> bool:
    """Steps that are too small leave the loss between the best and the start.

    So does a bump, but not twice in a row, nor halfway up to the start.
    """
    best = line[best_rung]
    if not best.has_learnt:
        return False
    ceiling = best.start + 0.1 * abs(best.start)
    below = [line[rung] for rung in sorted(line) if rung < best_rung]
    losses = [each.loss for each in below if each.is_clearly_behind(best) and each.loss <= ceiling]
    twice_in_a_row = any(smaller > larger for smaller, larger in pairwise(losses))
    halfway = (best.start + best.loss) / 2
    return twice_in_a_row or any(loss > halfway for loss in losses)
