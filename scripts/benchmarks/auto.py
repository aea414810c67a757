"""The figures of docs/solver-results.md.

    python scripts/benchmarks/auto.py passes|parts|depth|figure DATA_DIR LIBSVM_DIR

Curves are kept in --cache, so an interrupted run goes on.
"""

import argparse
import itertools
import json
import math
import statistics
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import torch
from threadpoolctl import threadpool_limits

import solver_runs as runs
from solver_problems import CASES, Instance, load
from solver_runs import Curve, Point

SEEDS = (1, 2, 3)
CONVEX = ("a9a", "w8a", "mnist", "ijcnn1", "mushrooms")
PARTS = {
    "all": {},
    "no preconditioner": {"precondition": False},
    "uniform sampling": {"importance": False},
    "no secant pairs": {"memory": 0},
    "output gradients not kept": {"reuse": False},
    "full snapshots only": {"grows": False},
    "no averaging": {"averaged": 1e-9},
    "K = 2": {"levels": 2},
    "K = 3": {"levels": 3},
}


class Bench:
    def __init__(self, arguments: argparse.Namespace) -> None:
        self.arguments = arguments

    def instance(self, name: str, seed: int) -> Instance:
        data = load(CASES[name].source, self.arguments.data_dir, self.arguments.libsvm)
        return Instance(CASES[name], data, seed)

    def curve(
        self, name: str, method: str, seed: int, passes: float = 0, stop: bool = False, **more: Any
    ) -> Curve:
        """With `stop`, it ends at the case's target loss."""
        passes = passes or CASES[name].max_passes
        words = (name, method, seed, passes, stop, *(f"{k}={v}" for k, v in more.items()))
        path = self.arguments.cache / f"{'-'.join(map(str, words))}.json"
        if not path.exists():
            loss = self.target(name) if stop else -math.inf
            found = getattr(runs, method)(self.instance(name, seed), passes, loss, **more)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps(found))
        points, stopped = json.loads(path.read_text())
        return Curve([Point(*each) for each in points], stopped)

    def minimum(self, name: str) -> float:
        """At a gradient norm of 1e-8, strong convexity puts the loss within 1e-11 of F*."""
        last = self.curve(name, "auto", 0, tolerance=1e-8).points[-1]
        assert last.grad_norm <= 1e-8
        return last.loss

    def target(self, name: str) -> float:
        return self.minimum(name) + (CASES[name].gap or 0)

    def to_target(self, name: str, curve: Curve) -> float:
        return point.passes if (point := curve.reaching(self.target(name))) else math.inf

    def tuned_svrg(self, name: str, passes: float) -> dict[str, Any]:
        """For each batch and loop length, the step size doubles or halves while that helps."""

        def score(settings: dict[str, Any]) -> tuple[float, float]:
            curve = self.curve(name, "svrg", 0, passes, True, **settings)
            last = curve.points[-1].loss
            return self.to_target(name, curve), last if math.isfinite(last) else math.inf

        winners, lr = [], 0.5
        for batch, share in ((32, 1.0), (8, 0.5), (8, 1.0))[: 1 if name == "mnist" else 3]:
            while True:
                near = [{"lr": lr * f, "batch": batch, "share": share} for f in (1, 0.5, 2)]
                if (best := min(near, key=score)) is near[0]:
                    break
                lr = best["lr"]
            winners.append(best)
        return min(winners, key=score)

    def curves(self, name: str) -> dict[str, list[Curve]]:
        alike = SEEDS if name == "tanh" else SEEDS[:1]  # no seed matters from a start at zero
        found = {
            "auto": [self.curve(name, "auto", seed) for seed in SEEDS],
            "L-BFGS": [self.curve(name, "lbfgs", seed) for seed in alike],
            "L-BFGS, preconditioned": [
                self.curve(name, "lbfgs", seed, precondition=True)
                for seed in (alike if name == "news20" else SEEDS)
            ],
        }
        if name != "news20":
            found["SciPy's L-BFGS"] = [self.curve(name, "scipy_lbfgs", seed) for seed in alike]
        if CASES[name].gap:
            passes = 40 if name == "mnist" else 120
            found["SAGA"] = [self.curve(name, "saga", seed, passes, True) for seed in SEEDS]
            tuned = self.tuned_svrg(name, passes)
            found["SVRG, tuned"] = [
                self.curve(name, "svrg", s, passes, True, **tuned) for s in SEEDS
            ]
        return found

    def passes(self, names: Iterable[str]) -> None:
        for name in names or (*CONVEX, "tukey", "sigmoid", "penalty", "tanh", "news20"):
            found = self.curves(name)
            print(f"\n{name}: passes to the target; to stopping; the last loss and gradient norm")
            for method, curves in found.items():
                reached = [self.to_target(name, each) for each in curves] if CASES[name].gap else []
                cells = [
                    spread(reached),
                    spread([each.stopped or math.inf for each in curves]),
                    spread([each.points[-1].loss for each in curves], ".6f"),
                    spread([each.points[-1].grad_norm for each in curves], ".1g"),
                ]
                print(f"  {method:<24}", *(f"{cell:<24}" for cell in cells), flush=True)
            if name == "penalty":
                runs.auto(instance := self.instance(name, 1), 100, -math.inf)
                squares = instance.layout.read().square()
                print(
                    f"  It is concave in {int((squares > 1 / 3).sum())} of {len(squares)} weights."
                )

    def parts(self, names: Iterable[str]) -> None:
        print(f"{'Passes to the target':<24}", *(f"{name:>10}" for name in names or CONVEX))
        for title, parts in PARTS.items():
            cells = [
                statistics.median(
                    self.to_target(name, self.curve(name, "auto", seed, 40, True, **parts))
                    for seed in SEEDS
                )
                for name in names or CONVEX
            ]
            print(f"{title:<24}", *(f"{cell:10.1f}" for cell in cells), flush=True)

    def depth(self, names: Iterable[str]) -> None:
        """Each depth gets the same three lengths of loop, and the table has its best."""
        variants = {}, {"reuse": False}, {"reuse": False, "precondition": False}
        for name in names or ("1e5", "1e6", "1e7"):
            most = 2 if name == "1e7" else 3
            for parts, levels in itertools.product(variants[:most], range(1, most + 1)):
                tried = [
                    self.curve(name, "auto", 1, levels=levels, finer=f, **parts) for f in (1, 2, 4)
                ]
                passes, norm = min((c.stopped or math.inf, c.points[-1].grad_norm) for c in tried)
                print(
                    f"{name} {parts} K = {levels}: {passes:.1f} passes, to {norm:.1g}", flush=True
                )

    def figure(self, names: Iterable[str]) -> None:
        import matplotlib.pyplot as plt

        from snvrg import plot_style as style

        looks = {"auto": "auto", "L-BFGS": "lbfgs", "L-BFGS, preconditioned": "lbfgs"}
        looks |= {"SAGA": "saga", "SVRG, tuned": "svrg"}
        names = list(names or ("a9a", "ijcnn1", "mushrooms"))
        with plt.rc_context(style.RC):
            figure, panels = plt.subplots(
                1, len(names), figsize=(9, 3), layout="constrained", squeeze=False
            )
            for axes, name in zip(panels[0], names, strict=True):
                found = self.curves(name)
                for method, optimizer in looks.items():
                    passes, losses, *_ = zip(*found[method][0].points, strict=True)
                    gaps = [max(1e-12, loss - self.minimum(name)) for loss in losses]
                    dashes, colour = "--" if "precond" in method else "-", style.COLOURS[optimizer]
                    width = 2.5 if method == "auto" else 1.3
                    axes.semilogy(passes, gaps, dashes, color=colour, label=method, lw=width)
                title = "MNIST" if name == "mnist" else name
                axes.set(title=title, xlabel="passes over the data", xlim=(0, 40), ylim=(1e-6, 1))
            panels[0][0].set_ylabel("F − F*")
            figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=5)
            figure.savefig(self.arguments.cache / "auto.png", dpi=130)


def spread(values: list[float], form: str = ".3g") -> str:
    """The median and the range."""
    if not values:
        return ""
    middle, ends = statistics.median(values), (min(values), max(values))
    if (low := format(ends[0], form)) == (high := format(ends[1], form)):
        return low
    return f"{middle:{form}} ({low} to {high})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=("passes", "parts", "depth", "figure"))
    parser.add_argument("data_dir", type=Path)
    parser.add_argument("libsvm", type=Path, help="a folder with a9a, w8a, ijcnn1 and the others")
    parser.add_argument("--problems", nargs="+", choices=list(CASES), default=[])
    parser.add_argument("--cache", type=Path, default=Path("outputs/benchmark_auto"))
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    table: Callable[[list[str]], None] = getattr(Bench(arguments), arguments.table)
    with threadpool_limits(1):
        table(arguments.problems)


if __name__ == "__main__":
    main()
