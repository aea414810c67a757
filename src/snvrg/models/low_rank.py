"""The model of matrix sensing."""

import math

import torch
from torch import Tensor, nn


class LowRank(nn.Module):
    """⟨A, U·Uᵀ⟩, for A given by its upper triangle.

    U starts as [u_0, 0, …, 0]. The zero columns get no gradient, so descent ends at a saddle.
    With `random_start`, all columns are drawn like u_0.
    """

    def __init__(
        self, input_shape: tuple[int, ...], rank: int = 3, random_start: bool = False
    ) -> None:
        super().__init__()
        dim = math.isqrt(2 * input_shape[0])
        if input_shape != (dim * (dim + 1) // 2,):
            raise ValueError("it is the model of dataset=matrix_sensing")
        others = torch.randn if random_start else torch.zeros
        self.factor = nn.Parameter(torch.cat([torch.randn(dim, 1), others(dim, rank - 1)], 1))
        rows, columns = torch.triu_indices(dim, dim)
        self._triangle = rows * dim + columns  # not a buffer: those are copied at every step

    def forward(self, sensors: Tensor) -> Tensor:
        self._triangle = self._triangle.to(sensors.device)
        return sensors @ (self.factor @ self.factor.T).flatten().index_select(0, self._triangle)
