"""`minimize` and SciPy's L-BFGS-B on NIST's nonlinear regressions, from both starts of each.

    python scripts/benchmarks/nist.py FOLDER

The folder has the .dat files of NIST's Statistical Reference Datasets. A fit counts if every
parameter has 4 correct digits.
"""

import argparse
import ast
import operator
import re
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

import snvrg

OPERATORS = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "truediv", ast.Pow: "pow"}


def value(node: ast.expr, names: dict[str, Any]) -> Any:
    match node:
        case ast.BinOp(left, op, right):
            return getattr(operator, OPERATORS[type(op)])(value(left, names), value(right, names))
        case ast.UnaryOp(ast.USub(), operand):
            return -value(operand, names)
        case ast.Call(ast.Name("exp" | "cos" | "sin" | "arctan" as name), [argument]):
            return getattr(torch, name)(value(argument, names))
        case ast.Name(name):
            return names[name]
    return ast.literal_eval(node)


def read(path: Path) -> tuple[Callable[[Tensor, Any], Tensor], int, np.ndarray]:
    """The samples' losses, their number, and rows for the two starts and the certified values."""
    text = path.read_text()
    formula = re.search(r"^\s*y\s*=(.*?)\+\s*e\s*$", text, re.S | re.M)[1]
    model = ast.parse(" ".join(formula.split()).replace("[", "(").replace("]", ")"), mode="eval")
    values = [row.split()[:3] for row in re.findall(r"^\s*b\d+ =(.*)", text, re.M)]
    y, x = torch.tensor(np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:])).T

    def losses(b: Tensor, i: Any) -> Tensor:
        names = {"x": x[i], "pi": np.pi, **{f"b{n}": each for n, each in enumerate(b, 1)}}
        return (value(model.body, names) - y[i]).square()

    return losses, len(y), np.array(values, float).T


def with_scipy(losses: Any, start: np.ndarray, passes: int) -> np.ndarray:
    def evaluate(point: np.ndarray) -> tuple[float, np.ndarray]:
        loss = losses(b := torch.tensor(point, requires_grad=True), slice(None)).mean()
        return loss.item(), torch.autograd.grad(loss, b)[0].numpy()

    options = {"maxfun": passes, "maxiter": passes, "ftol": 0, "gtol": 1e-12}
    return scipy.optimize.minimize(evaluate, start, jac=True, method="L-BFGS-B", options=options).x


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--passes", type=int, default=1000)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    ours, theirs = [], []
    for path in sorted(arguments.folder.glob("*.dat")):
        losses, size, (*starts, truth) = read(path)
        for number, start in enumerate(starts, 1):
            b = torch.tensor(start, requires_grad=True)
            result = snvrg.minimize([b], partial(losses, b), size, max_passes=arguments.passes)
            ours.append(np.allclose(b.detach(), truth, 1e-4, 0))
            theirs.append(np.allclose(with_scipy(losses, start, arguments.passes), truth, 1e-4, 0))
            excess = result.loss / losses(torch.tensor(truth), slice(None)).mean()
            print(
                f"{path.stem:<9} {number} {'right' if ours[-1] else 'wrong'} {result.status:<11}"
                f"success={result.success!s:<6}{result.passes:6.0f} passes, {excess:.4g} × F*"
            )
    print(f"Of {len(ours)} fits, minimize has {sum(ours)} right, and L-BFGS-B {sum(theirs)}.")


if __name__ == "__main__":
    main()
