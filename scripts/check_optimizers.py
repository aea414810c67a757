"""Run every optimizer of four libraries through snvrg and in a plain loop, and compare.

    pip install -e ".[benchmark]"
    python scripts/check_optimizers.py [NAME ...]

Each takes 60 steps on a small network, under a step decay. The weights must be equal, the cost must
be that of the plain loop's gradients, and a run that is stopped twice must end where a whole one
does. It exits with 1 if any differs without a warning or ends in a traceback, or if fewer than 98%
of those that work in the plain loop run.
"""

import argparse
import contextlib
import inspect
import io
import sys
import tempfile
import warnings
from collections import defaultdict
from collections.abc import Iterator
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import Any
from unittest import mock

import heavyball.utils
import hydra
import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import TensorDataset

import snvrg
from snvrg.cli.arguments import normalise
from snvrg.composition import conf_dir, overridden, resolve
from snvrg.errors import UserError, first_line
from snvrg.optim.isolation import seed_generators
from snvrg.optim.randomness import Purpose, derived_seed
from snvrg.optim.sampler import SweepSampler
from snvrg.training import run

LIBRARIES = ("pytorch_optimizer", "schedulefree", "prodigyopt", "heavyball")
SAMPLES, BATCH, EPOCHS, STOPS = 320, 16, 3, (1, 27)
PER_EPOCH = SAMPLES // BATCH
SECOND_ORDER = {"AdaHessian", "SophiaH"}
BACKWARD_FIRST = {"SAM": 1, "BSAM": 1, "FriendlySAM": 1, "LookSAM": 10}
"""These take `backward()` and then `step(closure)`, and read that gradient every so many steps."""
NOT_PLAIN = "fail in a plain loop"
ABSTRACT = {"PSGDBase", "SOAPBase"}

heavyball.utils.compile_mode = None  # compiling takes minutes for each of its optimizers


def digits() -> TensorDataset:
    x, y = load_digits(return_X_y=True)
    return TensorDataset(torch.tensor(x[:SAMPLES] / 16).float(), torch.tensor(y[:SAMPLES]))


def network() -> nn.Module:
    return nn.Sequential(nn.Linear(64, 12), nn.BatchNorm1d(12), nn.Tanh(), nn.Linear(12, 10))


def all_optimizers() -> Iterator[str]:
    for library in LIBRARIES:
        for name, kind in inspect.getmembers(import_module(library), inspect.isclass):
            steps = all(hasattr(kind, method) for method in ("step", "zero_grad"))
            if steps and name not in ABSTRACT and not issubclass(kind, nn.Module):
                yield f"{library}.{name}"


def build(model: nn.Module, path: str) -> Any:
    """At its defaults, and with whatever its manual says that it needs."""
    kind, parameters = hydra.utils.get_class(path), list(model.parameters())
    matrices, others = ([p for p in parameters if (p.dim() > 1) is side] for side in (True, False))
    wanted = inspect.signature(kind).parameters
    required = [k for k, p in wanted.items() if p.default is p.empty and k not in ("kwargs", "kw")]
    if path.startswith("pytorch_optimizer") and "adamw_lr" in wanted:
        parameters = [{"params": matrices, "use_muon": True}, {"params": others, "use_muon": False}]
    arguments = {
        "params": lambda: parameters,
        "model": lambda: model,
        "base_optimizer": lambda: (
            torch.optim.Adam(parameters) if "GSAM" in path else torch.optim.Adam
        ),
        "optimizer": lambda: torch.optim.Adam(parameters),
        "base": lambda: torch.optim.SGD(parameters, 0.1),
        "rho_scheduler": lambda: mock.Mock(step=lambda: 0.05),
        "num_iterations": lambda: EPOCHS * PER_EPOCH,
        "num_data": lambda: SAMPLES,
        "specs": lambda: [
            {"params": matrices, "optimizer": heavyball.Muon},
            {"params": others, "optimizer": heavyball.AdamW},
        ],
    }
    options = {"lr": 0.01} if path.endswith(".LBFGS") else {}  # at its default it diverges
    return kind(**{key: arguments[key]() for key in required if key in arguments}, **options)


def plain_loop(path: str, with_closure: bool) -> tuple[dict[str, torch.Tensor], int]:
    """The weights and the cost. Only the batches and the seeds are snvrg's."""
    name, (x, y), cost = path.rpartition(".")[2], digits().tensors, 0
    seed_generators(0)
    optimizer = build(model := network(), path)
    sampler, differentiate = SweepSampler(SAMPLES, BATCH, seed=0), torch.autograd.grad

    def closure() -> torch.Tensor:
        nonlocal cost, calls
        model.zero_grad()
        model[1].momentum = 0.0 if calls else 0.1  # the statistics move once a step
        with torch.enable_grad():
            loss = nn.functional.cross_entropy(model(x[batch]), y[batch])
        loss.backward(create_graph=name in SECOND_ORDER)
        cost, calls = cost + BATCH, calls + 1
        return loss.detach()

    def hessian_product(*arguments: Any, **keywords: Any) -> Any:
        nonlocal cost
        cost += 2 * BATCH
        return differentiate(*arguments, **keywords)

    with contextlib.suppress(AttributeError):
        optimizer.train()
    for step in range(EPOCHS * PER_EPOCH):
        for group in optimizer.param_groups if step and step % PER_EPOCH == 0 else ():
            if group.get("lr") is not None:
                group["lr"] *= 0.5
        seed_generators(derived_seed(0, Purpose.MODEL, step, 0))
        batch, calls = sampler.batch(step), 0
        if not with_closure or (name in BACKWARD_FIRST and step % BACKWARD_FIRST[name] == 0):
            closure()
        with mock.patch("torch.autograd.grad", hessian_product):
            optimizer.step(*[closure] * with_closure)
        assert calls, "it never calls its closure"
    with contextlib.suppress(AttributeError):
        optimizer.eval()
    return floats(model), cost


def floats(model: nn.Module) -> dict[str, torch.Tensor]:
    return {key: value for key, value in model.state_dict().items() if value.is_floating_point()}


def through_snvrg(
    template: Any, path: str, folder: Path, stops: tuple[int, ...]
) -> tuple[Any, int]:
    config = resolve(template) | {"output_dir": str(folder)}
    config["dataset"] = {"name": "digits", "_target_": "check_optimizers.digits"}
    config["model"] = {"name": "network", "_target_": "check_optimizers.network"}
    config["optimizer"] = {"name": path, "_target_": "check_optimizers.build", "path": path}
    config["optimizer"] |= {"batch_size": BATCH, "create_graph": path.split(".")[1] in SECOND_ORDER}
    for stop in (*stops, -1):
        config["trainer"]["max_steps"] = stop
        summary = run.train(config, ["trainer.max_steps"]).summary
        config = config | {"resume": str(folder)}
    return floats(snvrg.load_run(folder, trust=True).model), summary["grad_evals"]


def same(one: tuple[Any, int], other: tuple[Any, int]) -> bool:
    return one[1] == other[1] and all(torch.equal(one[0][key], other[0][key]) for key in one[0])


def expected_of(path: str) -> tuple[Any, int]:
    try:
        weights, cost = plain_loop(path, with_closure=True)
    except Exception:
        weights, cost = plain_loop(path, with_closure=False)
    assert all(each.isfinite().all() for each in weights.values()), "it diverges"
    return weights, cost


def outcome(template: Any, path: str, folder: Path, printed: io.StringIO) -> tuple[str, str]:
    """Its kind, and a reason."""
    try:
        expected, failure = expected_of(path), ""
    except Exception as error:
        expected, failure = None, first_line(error)
    whole = None
    try:
        whole = through_snvrg(template, path, folder / "whole", ())
        if expected is None:
            return NOT_PLAIN, f"{failure}. It runs here."
        if not same(whole, expected):
            return "DIFFERENT", f"It costs {whole[1]}, and {expected[1]} in the plain loop."
        if not same(through_snvrg(template, path, folder / "pieces", STOPS), whole):
            return "DIFFERENT", "After a resume."
    except UserError as error:
        if expected is None:
            return NOT_PLAIN, f"{failure}. Here: {error}"
        if whole and "cannot be resumed" in printed.getvalue():
            return "equal, with a warning that they cannot be resumed", ""
        return "refused", str(error)
    except Exception as error:
        return "TRACEBACK", f"{type(error).__name__}: {first_line(error)}"
    return "equal", ""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help="only those whose path has one of these in it")
    names = parser.parse_args().names
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    settings = f"epochs={EPOCHS} decay.every=1 decay.gamma=0.5 check=false threads=1"
    settings += " wandb.mode=disabled trainer.enable_progress_bar=false"
    with hydra.initialize_config_dir(str(conf_dir()), version_base="1.3"):
        template = overridden(hydra.compose("config"), normalise(settings.split()))
    found = defaultdict(list)
    for path in (p for p in all_optimizers() if not names or any(name in p for name in names)):
        with (
            tempfile.TemporaryDirectory() as folder,
            mock.patch("snvrg.runs.curves.draw_curves"),
            contextlib.redirect_stdout(io.StringIO()),
            contextlib.redirect_stderr(io.StringIO()) as printed,
        ):
            kind, reason = outcome(template, path, Path(folder), printed)
        found[kind].append(path)
        if kind != "equal":
            print(f"{path}: {kind}. {reason}", flush=True)
    print(", ".join(f"{each} {version(each)}" for each in ("torch", *LIBRARIES)))
    for kind, paths in found.items():
        print(f"{len(paths):4} {kind}")
    working = sum(map(len, found.values())) - len(found[NOT_PLAIN])
    sys.exit(
        bool(found["DIFFERENT"] or found["TRACEBACK"]) or len(found["refused"]) > 0.02 * working
    )


if __name__ == "__main__":
    main()
