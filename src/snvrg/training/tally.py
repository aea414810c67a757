"""One split's loss and metrics, from the states of its parts."""

import math
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any

from snvrg.batches.pipeline import Batch
from snvrg.batches.readers import SplitReader, Workers
from snvrg.errors import UserError
from snvrg.objectives.parts import Parts, pieces_of
from snvrg.training.measures import Measure, Predictions, State, added, classes_in, predictions_of


@dataclass(frozen=True)
class Tally:
    """The model must be in evaluation mode. `forward` is the model, or a quicker way to call it.

    A state has the `loss`, and one entry for each of the `measures` under its metric's name.
    """

    parts: Parts
    forward: Callable[..., Any]
    workers: Workers
    split: str
    measures: Sequence[Measure]

    def total(self, reader: SplitReader, parts: Sequence[range], with_loss: bool = True) -> State:
        return self.sum(reader, parts, partial(self.state_of, with_loss=with_loss))

    def sum(
        self, reader: SplitReader, parts: Sequence[range], state_of: Callable[[Any, int], State]
    ) -> State:
        total: State = {}
        for _, state in self.parts.each(reader, parts, state_of, self.workers):
            total = added(total, state)
        return total

    def state_of(self, batch: Any, size: int, with_loss: bool, twice: bool = False) -> State:
        """With `twice`, the batch is one sample and its copy, which is not counted."""
        pipeline, outputs = self.parts.pipeline, None
        state: State = {}
        ready = pipeline.prepare(batch)
        if with_loss:
            with pipeline.measuring():
                means = pipeline.means(self.split, size)
                loss, outputs = pipeline.evaluate(self.forward, ready, means)
            count = 1 if twice else size
            state["loss"] = {"total": loss.item() * count, "count": count}
        if self.measures:
            predictions = self._predictions(batch, ready, outputs)
            if twice:
                predictions = predictions.first_half()
            state |= {each.metric.name: each.state_of(predictions) for each in self.measures}
        return state

    def values(self, state: State) -> dict[str, float]:
        """By the metrics' names. A user's may fail on a model that has diverged."""
        loss = state["loss"]["total"] / state["loss"]["count"]
        found = {"loss": loss}
        for measure in self.measures:
            name = measure.metric.name
            try:
                found[name] = measure.value(state[name])
            except UserError:
                if math.isfinite(loss):
                    raise
                found[name] = math.nan
        return found

    def only_class(self, chunk_size: int | None) -> dict[str, Any]:
        """For the summary, the one class that is predicted, and whether it is the commonest.

        It is empty as soon as there is a second.
        """
        pipeline, reader = self.parts.pipeline, self.parts.readers.splits[self.split]
        if not (pipeline.description.classes and pipeline.description.predicts_targets):
            return {}

        def classes(batch: Any, _: int) -> State:
            return classes_in(self._predictions(batch, pipeline.prepare(batch)))

        parts = pieces_of(range(len(reader)), self.parts.measured_at_once(chunk_size))
        total: State = {}
        with closing(self.parts.each(reader, parts, classes, self.workers)) as states:
            for _, state in states:
                total = added(total, state)
                if len(total["predicted"]) > 1:
                    return {}
        if not total["predicted"]:
            return {}
        (only,), labels = total["predicted"], total["labels"]
        is_commonest = labels.get(only) == max(labels.values())
        return {"only_class": only, "only_class_is_commonest": is_commonest}

    def _predictions(self, batch: Any, ready: Batch, outputs: Any = None) -> Predictions:
        pipeline = self.parts.pipeline
        with pipeline.measuring():
            return predictions_of(pipeline, self.forward, batch, ready, outputs)
