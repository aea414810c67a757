"""What the parts of a fit cost, roughly, in the operations of a matrix product on one core."""

from typing import Any

import scipy.sparse

from snvrg.estimators.problem import SPARSE_COST
from snvrg.objectives.objective import Objective
from snvrg.solvers.layer_sums import WIDE, draws
from snvrg.solvers.newton import MOST_PARAMETERS, has_cheap_hessian
from snvrg.solvers.preconditioner import works_on_rows

CALL, SCORE, WEIGHT = 5e7, 400, 2000
"""Python's share of a step; a softmax's for each score; the update's for each weight."""
READING = 3
"""Getting dense rows from memory takes as long as so many further outputs."""
EIGENVECTORS = 11
"""Times the cube of a matrix's size."""
SUMS = 0.7
"""The passes that a snapshot takes longer if it learns the curvature."""
HESSIANS, PRECONDITIONERS, INNER_STEPS = 6, 3, 100
"""In a usual fit."""
LEAST_PASSES = 30
"""A shorter head start would seldom be enough."""


class Costs:
    """They follow from the shapes and not from a clock, so that a fit is repeatable."""

    def __init__(self, objective: Objective, matrix: Any) -> None:
        self._objective, self._samples = objective, objective.size or 0
        block = objective.per_sample.layout.blocks[0]
        self._weights = block.outputs * block.width
        is_sparse = scipy.sparse.issparse(matrix)
        if is_sparse:
            products = 4 * SPARSE_COST * block.outputs * matrix.nnz / matrix.shape[0]
        else:
            products = 4 * (READING + block.outputs) * block.width
        self._of_a_sample = products + SCORE * block.outputs

        rows = min(self._samples, draws(block.width))
        self._rank = rows if works_on_rows(rows, block.width) else block.width
        if is_sparse and block.width > WIDE:  # its preconditioner is diagonal
            self._rank = 0
        self._of_a_preconditioner = 2 * rows * block.width * self._rank
        self._of_a_preconditioner += EIGENVECTORS * self._rank**3

    @property
    def samples_for_a_preconditioner(self) -> int:
        """So many take as long to evaluate as it takes to gather its sums and to build it."""
        return int(SUMS * self._samples + self._of_a_preconditioner / self._of_a_sample)

    @property
    def passes_of_head_start(self) -> float:
        """Plain L-BFGS gets as long as the next solver would need beside its passes.

        So where either is the wrong choice, the fit takes at most about twice as long.
        """
        of_a_step = CALL + WEIGHT * self._weights
        if self._weights <= MOST_PARAMETERS and has_cheap_hessian(self._objective):
            work = self._objective.per_sample.hessian_work
            beside = HESSIANS * (CALL + 8 * self._samples * work + self._weights**3)
        else:
            beside = INNER_STEPS * (of_a_step + 4 * self._rank * self._weights)
            beside += PRECONDITIONERS * self._of_a_preconditioner
        passes = beside / (of_a_step + self._samples * self._of_a_sample)
        return passes if passes >= LEAST_PASSES else 0
