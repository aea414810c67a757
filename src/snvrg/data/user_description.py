"""What a user's samples show of the task: their shapes, their classes, and any tokens."""

from collections.abc import Iterator, Mapping
from typing import Any

from snvrg.data.description import Description
from snvrg.data.samples import WHERE_TARGETS_ARE, inputs_and_targets, to_reconstruct
from snvrg.data.user_split import UserSplit, spread
from snvrg.errors import UserError


def describe(
    made: Any, splits: dict[str, UserSplit], task: str, num_classes: int | None
) -> Description:
    """`made` is what the user's `_target_` gave, and the last two are the dataset's settings."""
    import torch

    train = splits["train"]
    inputs, targets = inputs_and_targets(train.seeded_batch(spread(len(train))))
    has_targets = targets is not None
    if not has_targets:
        if task == "classification":
            raise UserError(f"dataset.task=classification needs labels. {WHERE_TARGETS_ARE}")
        targets = to_reconstruct(inputs)
        numbers = isinstance(targets, torch.Tensor) and targets.is_floating_point()
        task = "regression" if numbers and task != "other" else "other"
    elif not isinstance(targets, torch.Tensor):
        if task != "other":
            raise UserError(
                f"The dataset's targets are not numbers, but {str(targets)[:60]}. Number the "
                "classes from 0, or set dataset.task=other to give them to the loss."
            )
    elif task == "auto":
        task = "regression" if targets.is_floating_point() else "classification"
    classes, outputs, stray = None, 1, []
    if task == "classification":
        classes = num_classes or _declared_classes(made, train.dataset) or 0
        labels = _labels(splits, everywhere=not classes)
        classes = classes or max(2, labels[-1] + 1)
        outputs = classes
        stray = [label for label in labels if label != -100 and not 0 <= label < classes]
    elif task == "regression":
        outputs = targets[0].numel()
    return Description(
        "own",
        _shape(inputs),
        classes,
        outputs=outputs,
        other_task=task == "other",
        floating=isinstance(inputs, torch.Tensor) and inputs.is_floating_point(),
        own_batches=train.collate is not None,
        has_targets=has_targets,
        stray_labels=tuple(stray[:1] + stray[1:][-1:]),  # of two, a loss ignores only one
        **(_about_tokens(inputs, targets) if classes else {}),
    )


def _about_tokens(inputs: Any, labels: Any) -> dict[str, Any]:
    """Fields of `Description`, from a batch."""
    if isinstance(inputs, Mapping):
        inputs = list(inputs.values())
    given = inputs if isinstance(inputs, tuple | list) else [inputs]
    return {
        "is_language_model": _are_tokens(labels) and any(map(_are_tokens, given)),
        "targets_per_sample": max(1, int((labels != -100).sum())) / len(labels),
    }


def _are_tokens(values: Any) -> bool:
    """Whether a batch has a sequence of whole numbers for each sample."""
    import torch

    if not isinstance(values, torch.Tensor) or values.is_floating_point():
        return False
    return values.dim() == 2 and values.shape[1] > 1


def _shape(inputs: Any) -> Any:
    if isinstance(inputs, Mapping):
        shapes = {key: _shape(value) for key, value in inputs.items()}
        return shapes if len(shapes) > 1 else next(iter(shapes.values()))
    if isinstance(inputs, tuple | list) and not isinstance(inputs[0], str):
        return tuple(map(_shape, inputs))
    return tuple(getattr(inputs, "shape", ())[1:])


def _declared_classes(*owners: Any) -> int | None:
    for owner in owners:
        while owner is not None:
            count = getattr(owner, "num_classes", None)
            if type(count) is int:
                return count
            names = getattr(owner, "classes", None)
            if isinstance(names, list | tuple):
                return len(names)
            owner = owner.dataset if hasattr(owner, "indices") else None  # a Subset's
    return None


def _labels(splits: dict[str, UserSplit], everywhere: bool) -> list[int]:
    def batches(size: int) -> Iterator[list[int]]:
        if not everywhere:
            return iter([spread(size)])
        return (list(range(start, min(size, start + 256))) for start in range(0, size, 256))

    found: set[int] = set()
    for split in splits.values():
        for indices in batches(len(split)):
            labels = inputs_and_targets(split.seeded_batch(indices))[1].double()
            odd = labels[labels % 1 != 0]
            if len(odd):
                raise UserError(
                    f"The dataset has the label {odd[0]:g}, which is not a class. Number the "
                    "classes from 0, or set dataset.task=regression or other."
                )
            found.update(labels.long().unique().tolist())
    return sorted(found)
