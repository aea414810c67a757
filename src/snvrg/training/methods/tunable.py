"""The values that `sweep.search=all` tries, besides step sizes and batches."""

from collections.abc import Mapping, Sequence
from typing import Any

ALTERNATIVES = 6
"""For each optimizer, shared among its settings: one with fewer settings tries more of each."""

# The most promising come first.
WARMUPS = (0.05, 0.2, 0.0, 0.1, 0.02, 0.4, 0.01)
BETAS = ([0.9, 0.95], [0.95, 0.99], [0.9, 0.999], [0.8, 0.99])
MOMENTA = (0.9, 0.95, 0.8, 0.98)
DECAYS_IN_THE_LOSS = (1e-4, 1e-3, 0.0, 1e-5)
OWN_DECAYS = (0.1, 1e-3, 0.0, 0.01)
"""An optimizer's own weight decay is usually decoupled, which needs far larger values."""

Candidates = dict[str, tuple[Any, Sequence[Any]]]
"""By a setting's name, its present value and the others to choose from."""


def usual_candidates(values: Mapping[str, Any], weight_decays: Sequence[float]) -> Candidates:
    """For those of an optimizer's arguments whose names have a common meaning."""
    candidates: Candidates = {}
    betas, momentum = values.get("betas"), values.get("momentum")
    if isinstance(betas, list | tuple) and len(betas) == 2:
        candidates["betas"] = list(betas), BETAS
    if isinstance(momentum, float) and momentum > 0:  # with one, `sgd` would be `momentum`
        candidates["momentum"] = momentum, MOMENTA
    if type(values.get("weight_decay")) in (int, float):
        candidates["weight_decay"] = values["weight_decay"], weight_decays
    return candidates


def values_to_try(candidates: Candidates) -> dict[str, list[Any]]:
    """Each setting's present value, and then its share of the alternatives."""
    found = {}
    for name, (present, others) in candidates.items():
        share = max(1, round(ALTERNATIVES / len(candidates)))
        alternatives = [value for value in others if value != present]
        found[name] = [present, *alternatives[:share]]
    return found
