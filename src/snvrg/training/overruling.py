"""Whether an optimizer's steps have followed the decay."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from snvrg.optim.conventions import Modes, innermost, takes_closure
from snvrg.optim.isolation import rewinding_randomness, seed_generators
from snvrg.training.build import spare_parts
from snvrg.training.decay.step_sizes import has_lr
from snvrg.training.loop import TrainingModule

STEPS = 8
"""Enough for an optimizer that stands still at first, or that moves only every few steps."""


def overrules_decay(module: TrainingModule) -> bool:
    """Whether the run has a decay, and its optimizer has no `lr`, writes it, or ignores it."""
    if module.settings.decay.is_constant:
        return False
    if not has_lr(module.optimizer) or module.step_sizes.overruled:
        return True
    if module.method.is_ours:
        return False
    # A function that builds the optimizer may need the run's own kind of model.
    for make_model in (_small_model, lambda: spare_parts(module.settings, module.parts).model):
        try:
            return _ignores_lr(module, make_model)
        except Exception:  # a finished run must not be lost to this
            continue
    return False


def _ignores_lr(module: TrainingModule, make_model: Callable[[], nn.Module]) -> bool:
    """Whether it moves, and just as far when its `lr` falls after the first step."""
    usual, fallen = (_moves(module, make_model, factor) for factor in (1.0, 1e-6))
    return any(a.any() and torch.equal(a, b) for a, b in zip(usual, fallen, strict=True))


def _moves(
    module: TrainingModule, make_model: Callable[[], nn.Module], factor: float
) -> list[Tensor]:
    """How far each optimizer inside ours moves after its first step, on a function of no data."""
    with rewinding_randomness(module.parameters()), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        seed_generators(0, module.device)
        built = module.method.build(replace(module.optimizer_setup(), model=make_model()))
        graph = module.method.differentiates_gradients
        return [_move(optimizer, factor, graph) for optimizer in innermost(built)]


def _move(optimizer: Any, factor: float, create_graph: bool) -> Tensor:
    weights = [p for group in optimizer.param_groups for p in group["params"] if p.requires_grad]

    def closure() -> Tensor:
        for p in weights:
            p.grad = None
        with torch.enable_grad():
            loss = torch.stack([(p - 1).pow(4).mean() for p in weights]).sum()
            loss.backward(create_graph=create_graph)
        return loss

    def step() -> None:
        closure()
        optimizer.step(**({"closure": closure} if takes_closure(optimizer) else {}))

    def position() -> Tensor:
        return torch.cat([p.detach().flatten() for p in weights])

    Modes(optimizer, lambda: 1).train()
    step()
    start = position()
    for group in optimizer.param_groups:
        group["lr"] = group["lr"] * factor
    for _ in range(STEPS):
        step()
    return position() - start


def _small_model() -> nn.Module:
    return nn.Sequential(nn.Linear(4, 4), nn.Linear(4, 4))
