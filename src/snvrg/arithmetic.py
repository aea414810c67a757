"""`${calc:'0.06 / (${dataset.dim} + 10)'}`: defaults that scale with another setting."""

import ast
import math
import operator
from collections.abc import Callable

_OPERATORS: dict[type, Callable[[float, float], float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
}


def calculate(formula: str) -> float:
    """Evaluate numbers with + - * / ** and min(), and nothing else."""

    def value(node: ast.expr) -> float:
        match node:
            case ast.Constant(value=int() | float() as number):
                return number
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](value(left), value(right))
            case ast.Call(ast.Name("min"), arguments, []):
                return min(map(value, arguments))
        raise ValueError(f"{formula} is not arithmetic")

    return value(ast.parse(formula, mode="eval").body)
