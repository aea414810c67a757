"""Raw samples to a model's inputs, as in training, and its outputs to labels or values."""

import math
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from lightning_utilities import apply_to_collection
from scipy import sparse
from torch import Tensor
from torch.utils.data import default_collate

from snvrg.batches.pipeline import Batch, Pipeline
from snvrg.data import files
from snvrg.data.description import Description
from snvrg.data.samples import inputs_and_targets
from snvrg.data.table import Table, preparation
from snvrg.data.table.cells import TRUTHS, is_number, spelled, tidy
from snvrg.data.table.columns import features_as_in_training
from snvrg.data.table.schema import Schema
from snvrg.data.table.sheet import Sheet, typed_sheet
from snvrg.data.user_dataset import UserSplit
from snvrg.errors import UserError, blamed_on, first_line
from snvrg.models.losses import SKIPPED, logits_in
from snvrg.optim.sparse import SparseRows

CHUNK_SIZE = 256


class _WithLabels(NamedTuple):
    """For a model whose logits need the labels, as a sequence-to-sequence model's do."""

    batch: Batch


def batches(
    samples: Any, pipeline: Pipeline, source: Callable[[], Any], data: Callable[[], Any]
) -> Iterator[Any]:
    """The model's inputs. The run's `source` reads files, and its `data` collates samples."""
    description = pipeline.description
    if description.kind == "own":
        yield from _own(samples, pipeline, data)
        return
    if isinstance(samples, str | os.PathLike):
        reader = source()
        if not hasattr(reader, "read_features"):
            raise UserError(f"{samples} is one path. Give an array, or a list of image files.")
        samples = reader.read_features(Path(samples).expanduser(), description)
    if description.kind == "images":
        array = _pixels(samples, description, source)
    else:
        array = _features(samples, description)
    as_batch: Any = SparseRows.of if description.sparse else torch.from_numpy
    size = pipeline.chunk_size(CHUNK_SIZE)
    for start in range(0, array.shape[0], size):
        yield pipeline.prepare_inputs(as_batch(array[start : start + size]))


def decide(model: Callable[..., Any], inputs: Any, pipeline: Pipeline) -> np.ndarray:
    description = pipeline.description
    with blamed_on("The model fails on these samples, which must have the form of its own"):
        if isinstance(inputs, _WithLabels):
            outputs = pipeline.evaluate(model, inputs.batch)[1]
        else:
            outputs = pipeline.outputs(model, inputs)
    values = logits_in(outputs)
    if values is None:
        raise UserError(
            f"The model gives a {type(outputs).__name__} without logits. Call run.model yourself."
        )
    if description.classes and description.predicts_targets:
        values = values.argmax(description.class_axis)
    elif values.shape[1:] == (1,):
        values = values[:, 0]
    return values.detach().cpu().numpy()


def joined(parts: list[np.ndarray]) -> np.ndarray:
    """Batches of sequences may be padded to different lengths. −100 or NaN fills the shorter."""
    shape = np.max([part.shape for part in parts], axis=0)
    fill = SKIPPED if parts[0].dtype.kind == "i" else np.nan
    gaps = ([(0, 0), *((0, n) for n in (shape - part.shape)[1:])] for part in parts)
    return np.concatenate(
        [np.pad(part, gap, constant_values=fill) for part, gap in zip(parts, gaps, strict=True)]
    )


def named(predictions: np.ndarray, description: Description) -> np.ndarray:
    if not description.predicts_targets:
        return predictions
    if not description.class_names:
        if (description.target_mean, description.target_deviation) == (0, 1):
            return predictions
        return predictions.astype(float) * description.target_deviation + description.target_mean
    return _labels(description)[predictions]


def _labels(description: Description) -> np.ndarray:
    """Numbers or booleans, if they give the names back, and otherwise the names."""
    names = description.class_names
    if all(name.removeprefix("-").isdecimal() and str(int(name)) == name for name in names):
        whole = [int(name) for name in names]
        return np.array(whole, np.int64 if max(map(abs, whole)) < 2**63 else object)
    if description.from_file and sorted(name.lower() for name in names) == list(TRUTHS):
        return np.array([TRUTHS[name.lower()] for name in names])
    mark = "," if (description.schema or {}).get("decimal") == "comma" else "."
    with suppress(ValueError):
        values = [float(name.replace(mark, ".")) for name in names]
        pairs = zip(names, values, strict=True)
        same = all(name.replace(mark, ".") in (str(x), spelled(x)) for name, x in pairs)
        if description.from_file and same and len(set(filter(math.isfinite, values))) == len(names):
            return np.array(values)
    return np.array(names, str if max(map(len, names)) <= 100 else object)


def _numbers(samples: Any, dtype: Any) -> np.ndarray:
    try:
        array = np.array(np.asarray(samples), dtype, order="C")
    except (TypeError, ValueError) as error:
        raise UserError(
            f"The samples are not an array of numbers ({first_line(error)})."
        ) from error
    if not np.isfinite(array).all():
        place = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0, 0] + 1
        raise UserError(f"Sample {place} has a value that is missing or too large. Fill it in.")
    return array


def _features(samples: Any, description: Description) -> Any:
    samples = _in_a_usual_form(samples)
    sheet = _as_sheet(samples, description)
    if sheet:
        raw = features_as_in_training(sheet, Schema.of(description), bool(description.fills))
        return preparation.apply(raw, description)
    shape = description.input_shape
    if description.categories:
        raise UserError("A sparse matrix cannot name categories. Give a DataFrame, or rows.")
    if sparse.issparse(samples) and description.sparse:
        _check_shape(samples, shape)
        matrix = sparse.csr_matrix(samples, dtype=float, copy=True)
        matrix.sum_duplicates()
        _numbers(matrix.data, np.float32)
        return matrix
    array = _numbers(samples.toarray() if sparse.issparse(samples) else samples, np.float64)
    _numbers(array, np.float64 if description.double else np.float32)
    _check_shape(array, shape)
    array = array.reshape(len(array), *shape)
    is_raw = description.sparse and not description.columns
    return sparse.csr_matrix(array) if is_raw else preparation.apply(array, description)


def _in_a_usual_form(samples: Any) -> Any:
    if hasattr(samples, "to_pandas"):  # Arrow's and Polars' tables
        return samples.to_pandas()
    if isinstance(samples, list) and samples and isinstance(samples[0], pd.Series):
        return pd.DataFrame(samples)
    if isinstance(samples, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(samples), np.nan, samples)
    return samples


def _as_sheet(samples: Any, description: Description) -> Sheet | None:
    """Unless they are plain numbers, in the order of training."""
    if isinstance(samples, Sheet):
        return samples
    if sparse.issparse(samples) or not (description.columns or description.fills):
        return None
    schema, defaults = Schema.of(description), Table.model_construct()
    if isinstance(samples, pd.DataFrame) and description.columns:
        return typed_sheet("The DataFrame", samples, defaults, schema)
    needs_cells = schema.categories or schema.units or schema.marks or description.fills
    if not (needs_cells or _has_text(samples)):
        return None
    cells, width = np.asarray(samples, object), len(schema.columns)
    _check_shape(cells, (width,))
    frame = pd.DataFrame(cells.reshape(-1, width), None, list(schema.columns)).infer_objects()
    return typed_sheet("The array", frame, defaults, replace(schema, header=True))


def _has_text(samples: Any) -> bool:
    """Whether any number is given as text, which may have a decimal comma."""
    if getattr(getattr(samples, "dtype", np.dtype(object)), "kind", "") not in ("O", "U"):
        return False
    cells = np.array(samples, object).ravel()
    return any(isinstance(x, str) and (is_number(tidy(x)) or x.lower() in TRUTHS) for x in cells)


def _check_shape(array: Any, shape: tuple[int, ...]) -> None:
    if array.ndim < 2 or np.prod(array.shape[1:]) != np.prod(shape):
        raise UserError(
            f"The samples have the shape {array.shape}, and the run needs (n, "
            f"{', '.join(map(str, shape))}): a row of features for each sample, without its label."
        )


def _pixels(samples: Any, description: Description, source: Callable[[], Any]) -> np.ndarray:
    channels, height, width = description.input_shape
    if isinstance(samples, list | tuple) and samples and isinstance(samples[0], str | os.PathLike):
        reader = source()
        if not hasattr(reader, "decode"):
            raise UserError("This run was not trained on image files. Give the pixels as an array.")
        bits = "auto" if description.pixel_bits == 16 else 8
        reader = reader.model_copy(update={"channels": channels, "bits": bits})
        return np.stack([_decoded(Path(each), reader)[..., :channels] for each in samples])
    array = _numbers(samples, np.float32)
    grey = [(height, width), (height * width,)] if channels == 1 else []
    if array.shape[1:] not in [(height, width, channels), *grey]:
        raise UserError(
            f"The samples have the shape {array.shape}, and the run needs (n, {height}, {width}, "
            f"{channels}): rows, columns and channels."
        )
    white = 2**description.pixel_bits - 1
    if ((array % 1 != 0) | (array < 0) | (array > white)).any():
        raise UserError(
            f"Give pixels as whole numbers from 0 to {white}: the run standardises them."
        )
    return array.reshape(-1, height, width, channels) / (white // 255)


def _decoded(path: Path, reader: Any) -> np.ndarray:
    with files.reading(path), path.open("rb") as stream:
        return reader.decode(path, stream)


def _own(samples: Any, pipeline: Pipeline, data: Callable[[], Any]) -> Iterator[Any]:
    if isinstance(samples, str | bytes | os.PathLike):
        raise UserError("Give a list of inputs, a batch of them, or a Dataset.")
    whole_samples = not isinstance(samples, list | tuple | Mapping | Tensor | np.ndarray)
    own = pipeline.own_loss
    collated = own and isinstance(samples, Mapping)  # and so spared a collator's masking
    if whole_samples or (pipeline.description.own_batches and not collated):
        collate = None
        if pipeline.description.own_batches:
            splits = data().splits  # as for evaluation, which may differ from training
            collate = splits.get("test", splits.get("val", splits["train"])).collate
            if not whole_samples and not isinstance(samples, list):
                raise UserError("This dataset collates its batches. Give whole samples of it.")
        split = UserSplit(samples, collate)
        for start in range(0, len(split), CHUNK_SIZE):
            indices = list(range(start, min(len(split), start + CHUNK_SIZE)))
            batch = split.seeded_batch(indices)
            inputs, targets = inputs_and_targets(batch)
            if own and not (own.blank or pipeline.description.call or targets is None):
                yield _WithLabels(pipeline.prepare(batch))
            else:
                yield pipeline.prepare_inputs(inputs)
    elif isinstance(samples, list):
        for start in range(0, len(samples), CHUNK_SIZE):
            inputs = [_one_input(each, pipeline) for each in samples[start : start + CHUNK_SIZE]]
            try:
                batch = default_collate(inputs)
            except (RuntimeError, TypeError) as error:
                raise UserError(f"The inputs do not form a batch ({first_line(error)}).") from error
            yield _checked(batch, pipeline)
    else:
        yield _checked(apply_to_collection(samples, np.ndarray, torch.tensor), pipeline)


def _one_input(sample: Any, pipeline: Pipeline) -> Any:
    if isinstance(sample, str | bytes) and pipeline.description.classes == 256:
        if not sample:
            raise UserError("A sample is an empty string. A prediction needs at least one byte.")
        return torch.tensor(list(sample.encode() if isinstance(sample, str) else sample))
    return torch.tensor(sample) if isinstance(sample, list) else sample


def _checked(inputs: Any, pipeline: Pipeline) -> Any:
    description = pipeline.description
    if isinstance(inputs, Tensor):
        if description.call == "value":
            inputs = {"": inputs}
        elif inputs.dim() != len(description.input_shape) + 1:
            raise UserError(
                f"The samples have the shape {tuple(inputs.shape)}, and one input has "
                f"{description.input_shape}. Give several, along the first axis."
            )
        elif description.floating:
            inputs = inputs.to(pipeline.dtype)
    return pipeline.prepare_inputs(inputs)
