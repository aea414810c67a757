"""What a column of metrics means: its title, its direction and how it is shown."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

SPLIT_TITLES = {"train": "training", "val": "validation", "test": "test"}
HELD_OUT = ("test", "val")


@dataclass(frozen=True)
class Metric:
    """One column of metrics.csv.

    Attributes:
        name: the column's, such as `val_f1`.
        title: for people, such as "validation f1".
        is_share: whether it is shown as a percentage.
    """

    name: str
    title: str
    higher_is_better: bool = False
    is_share: bool = False

    @property
    def sign(self) -> int:
        """Multiplied by this, a lower value is the better one."""
        return -1 if self.higher_is_better else 1

    def reaches(self, value: float | None, target: float) -> bool:
        """Whether the value is as good as the target, or better."""
        return value is not None and self.sign * value <= self.sign * target

    def shown(self, value: float) -> str:
        return f"{value:.2%}" if self.is_share else f"{value:.4g}"

    def on(self, split: str) -> "Metric":
        """The column that has this measure of a split."""
        name, title = f"{split}_{self.name}", f"{SPLIT_TITLES[split]} {self.title}"
        return Metric(name, title, self.higher_is_better, self.is_share)


LOSS = Metric("loss", "loss")
ERROR = Metric("error", "error", is_share=True)
RMSE = Metric("error", "RMSE")
PERPLEXITY = Metric("perplexity", "perplexity")
RECOVERY_ERROR = Metric("recovery_error", "recovery error")
SUBOPTIMALITY = Metric("suboptimality", "loss above the minimum")
GRAD_NORM = Metric("grad_norm", "gradient norm")


def columns_for(
    of_predictions: Iterable[Metric], splits: Collection[str], of_weights: Iterable[Metric]
) -> dict[str, Metric]:
    """A run's columns, in the order to show them."""
    held_out = [split for split in HELD_OUT if split in splits]
    columns = [LOSS.on("train")]
    for metric in (*of_predictions, LOSS):
        columns += [metric.on(split) for split in held_out]
    return {column.name: column for column in (*columns, *of_weights)}


def recorded_in(record: Mapping[str, Any]) -> dict[str, Metric]:
    """Those that a run's data.json lists."""
    return {each["name"]: Metric(**each) for each in record.get("metrics", ())}


def described(columns: Collection[str], record: Mapping[str, Any]) -> dict[str, Metric]:
    """The metrics among a run's columns, in the order to show them.

    Ours need no record: a solver may add one of them, and a copy of a run may lack data.json.
    """
    error = RMSE if record.get("task") == "regression" else ERROR
    known = recorded_in(record)
    ours = columns_for([error], HELD_OUT, [RECOVERY_ERROR, SUBOPTIMALITY, GRAD_NORM])
    known |= {name: metric for name, metric in ours.items() if name not in known}
    return {name: metric for name, metric in known.items() if name in columns}


def of_interest(measured: Mapping[str, Metric], default: str | None) -> dict[str, Metric]:
    """Those that sum up a run. Errors stand in for the held-out losses, unless a loss ranks."""
    left_out = {GRAD_NORM.name}
    has_errors = any(ERROR.on(split).name in measured for split in HELD_OUT)
    if has_errors and not (default == "val_loss" and default in measured):
        left_out |= {LOSS.on(split).name for split in HELD_OUT}
    return {name: metric for name, metric in measured.items() if name not in left_out}


def sample_in_words(measured_samples: Mapping[str, Sequence[int]]) -> str:
    """For a summary's `measured_samples`."""
    counts = (
        f"{measured:,} of {size:,} {SPLIT_TITLES[split]} samples"
        for split, (measured, size) in measured_samples.items()
    )
    return f"Measured on a fixed {' and '.join(counts)}."


def default_metric(
    measured: Collection[str], weighted: bool = False, is_language_model: bool = False
) -> str:
    """What `sweep.select_by=auto` means. An error would ignore a loss's weights."""
    if "val_error" in measured and not (weighted or is_language_model):
        return "val_error"
    return "val_loss"
