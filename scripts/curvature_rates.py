"""How often the searches for negative curvature are right, on quadratics with a known Hessian.

    python scripts/curvature_rates.py

Each seed makes a new problem in 20 dimensions, with a random basis and eigenvalues up to 1. At a
saddle the least is −1.1·ε_H, and a search is right if it returns a direction whose true curvature
is at most −ε_H/2. At a minimum the least is 0, and it is right if it returns nothing.
"""

import argparse

import torch
from torch import Tensor

from snvrg import Neon2, Objective, Oja
from snvrg.optim.curvature import CurvatureSearch

DIMENSION, SAMPLES, TOLERANCE = 20, 200, 0.1


def quadratic(seed: int, least: float, dtype: torch.dtype) -> tuple[Objective, Tensor]:
    """An objective at a stationary point away from the origin, and its Hessian."""
    random = torch.Generator().manual_seed(seed)

    def normal(*shape: int) -> Tensor:
        return torch.randn(shape, generator=random, dtype=torch.float64)

    basis = torch.linalg.qr(normal(DIMENSION, DIMENSION))[0]
    eigenvalues = torch.cat([torch.tensor([least]), torch.linspace(0, 1, DIMENSION - 1)]).double()
    hessian = basis @ eigenvalues.diag() @ basis.T
    noise = 0.05 * normal(SAMPLES, DIMENSION, DIMENSION)
    noise = noise + noise.mT
    hessians, centre = (hessian + noise - noise.mean(0)).to(dtype), normal(DIMENSION).to(dtype)
    x = centre.clone().requires_grad_()

    def loss(indices: Tensor) -> Tensor:
        return (x - centre) @ hessians[indices].mean(0) @ (x - centre) / 2

    return Objective([x], loss, SAMPLES), hessian


def is_right(search: type[CurvatureSearch], seed: int, saddle: bool, dtype: torch.dtype) -> bool:
    objective, hessian = quadratic(seed, -1.1 * TOLERANCE if saddle else 0.0, dtype)
    found = search(TOLERANCE, step_size=0.5, batch_size=20).find(objective, seed)
    if found is None or not saddle:
        return found is None and not saddle
    (direction,) = found.direction.values()
    return bool(direction.double() @ hessian @ direction.double() <= -TOLERANCE / 2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=200)
    seeds = range(parser.parse_args().seeds)
    for search in (Neon2, Oja):
        for dtype in (torch.float64, torch.float32):
            saddles, minima = (
                sum(is_right(search, s, saddle, dtype) for s in seeds) for saddle in (True, False)
            )
            print(
                f"{search.__name__} {dtype}: right at {saddles} saddles and {minima} "
                f"minima of {len(seeds)}"
            )


if __name__ == "__main__":
    main()
