"""Whether a trained classifier gives every sample the same class."""

from collections import Counter
from typing import Any

import torch

from snvrg.models.losses import SKIPPED
from snvrg.objectives.parts import Parts
from snvrg.optim.isolation import evaluation_mode, rewinding_randomness


def only_prediction(parts: Parts, batch_size: int) -> dict[str, Any]:
    """For the summary, that class and whether it is the commonest. Empty if there are several.

    It looks at the validation samples, or else the training samples, and stops at a second class.
    """
    model, pipeline, description = parts.model, parts.pipeline, parts.pipeline.description
    if not (description.classes and description.predicts_targets):
        return {}
    reader = parts.readers.splits.get("val", parts.readers.splits["train"])
    chunks = max(1, len(reader) // batch_size)
    predicted: set[int] = set()
    counts: Counter[int] = Counter()
    with rewinding_randomness(model.parameters()), evaluation_mode(model), pipeline.measuring():
        for indices in torch.arange(len(reader)).tensor_split(chunks):
            batch = pipeline.prepare(reader.read(indices))
            if pipeline.own_loss:
                outputs = pipeline.evaluate(model, batch)[1]
            else:
                outputs = pipeline.outputs(model, batch[0])
            scores, targets = pipeline.predictions(model, batch, outputs)
            classes, targets = scores.argmax(description.class_axis).cpu(), targets.cpu()
            counted = targets != SKIPPED
            predicted.update(classes[counted].tolist())
            if len(predicted) > 1:
                return {}
            counts.update(targets[counted].tolist())
    if not predicted:
        return {}
    (only,) = predicted
    return {"only_class": only, "only_class_is_commonest": counts[only] == max(counts.values())}
