"""What a run read, as plain values and in words."""

import math
from collections.abc import Mapping
from typing import Any

from snvrg.data.dataset import Dataset
from snvrg.data.description import Description


def record_of(data: Dataset, description: Description) -> dict[str, Any]:
    shape = description.input_shape
    plain = isinstance(shape, tuple) and all(isinstance(n, int) for n in shape)
    task = "classification" if description.classes else "regression"
    return {
        **data.facts,
        "samples": {name: len(split) for name, split in data.splits.items()} if data.size else {},
        "features": math.prod(shape) if plain else None,
        **({"nonzeros": data.train.inputs.nnz} if description.sparse else {}),
        "task": "other" if description.other_task else task,
        "classes": description.classes,
        "warnings": list(data.doubts),
    }


def in_words(record: Mapping[str, Any], class_names: tuple[str, ...]) -> str:
    titles = {"train": "training", "val": "validation", "test": "test"}
    counts = record["samples"]
    text = f"Read {sum(counts.values()):,} samples" if counts else "Read a stream"
    if len(counts) > 1:
        text += f" ({', '.join(f'{count:,} {titles[name]}' for name, count in counts.items())})"
    if record["features"]:
        text += f" with {record['features']:,} {'sparse ' * ('nonzeros' in record)}features"
    if "file" in record:
        text += f" from {record['file']} ({record['format']})"
    if record.get("dropped"):
        text += f", and dropped {record['dropped']:,} with missing values"
    if "label" in record:
        text += f". The label is column {record['label']}"
    text += f". Task: {record['task']}"
    if record["classes"]:
        shown = [*class_names[:10], *["…"] * (len(class_names) > 10)]
        text += f", {record['classes']:,} classes" + f" ({', '.join(shown)})" * bool(shown)
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text) + "."
