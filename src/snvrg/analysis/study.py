"""What a report shows together: the problems that differ only along their axes."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from snvrg.analysis.labels import listed
from snvrg.analysis.problem import Problem
from snvrg.analysis.speedups import Speedup
from snvrg.analysis.targets import Threshold
from snvrg.analysis.verdict import Verdict
from snvrg.metrics import SPLIT_TITLES


@dataclass(frozen=True)
class Section:
    """A problem, with its groups in the verdict's order. Its figures' files begin with `stem`."""

    stem: str
    problem: Problem
    verdict: Verdict | None
    targets: Sequence[Threshold]

    @property
    def place(self) -> str:
        """Within its study. It is empty if that has no axis."""
        return in_words(self.problem.axes)

    @property
    def cost(self) -> str:
        """The column that counts the gradients."""
        return "tokens" if self.problem.has("tokens") else "grad_evals"

    @property
    def ranked_metric(self) -> str | None:
        """A race has none."""
        if self.verdict is None or self.verdict.ranked.is_a_race:
            return None
        return self.verdict.ranked.column

    @property
    def measure(self) -> str:
        """The title of what ranked."""
        if self.ranked_metric:
            return self.title_of(self.ranked_metric)
        return self.verdict.measure if self.verdict else ""

    @property
    def main_metrics(self) -> list[str]:
        """All but the validation values that neither rank nor stand in for a test value."""
        metrics = self.problem.metrics
        doubled = {f"val_{name[5:]}" for name in metrics if name.startswith("test_")}
        return [name for name in metrics if name == self.ranked_metric or name not in doubled]

    @property
    def samples(self) -> dict[str, list[int]]:
        """For each split of which only a sample was measured, the sample's size and the split's."""
        found: dict[str, list[int]] = {}
        for run in self.problem.runs:
            found |= run.summary.get("measured_samples", {})
        return found

    @property
    def about_samples(self) -> str:
        sizes = [
            f"{measured:,} of the {size:,} {SPLIT_TITLES[split]} samples"
            for split, (measured, size) in self.samples.items()
        ]
        return f"Sampled values are of a fixed {listed(sizes)}." if sizes else ""

    def title_of(self, column: str) -> str:
        """It says if the column was measured on a sample."""
        title = self.problem.title_of(column)
        is_sampled = column.partition("_")[0] in self.samples
        return f"{title} (sampled)" if is_sampled and column in self.problem.metrics else title


@dataclass(frozen=True)
class Study:
    stem: str
    title: str
    sections: Sequence[Section]
    speedups: Sequence[Speedup]

    @property
    def verdicts(self) -> list[Verdict]:
        return [each.verdict for each in self.sections if each.verdict]

    @property
    def answer(self) -> list[str]:
        """A few short paragraphs on all its problems."""
        if len(self.sections) == 1:
            return [" ".join(verdict.sentences) for verdict in self.verdicts]
        return [" ".join(self._leaders()), *self._leading_speedups()]

    @property
    def warnings(self) -> list[str]:
        given = (warning for each in self.sections for warning in each.problem.warnings)
        return list(dict.fromkeys(given))

    def _leaders(self) -> Iterator[str]:
        places = defaultdict(list)
        for verdict in self.verdicts:
            first = verdict.problem.name_of(verdict.standings[0].group)
            lead = f"{first} is best" if verdict.has_a_winner else "there is no clear winner"
            places[lead].append(in_words(verdict.problem.axes))
        for lead, own in places.items():
            if len(own) == len(self.sections):
                yield f"In each of the {len(own)} comparisons, {lead}."
            else:
                yield f"At {'; '.join(own)}, {lead}."

    def _leading_speedups(self) -> Iterator[str]:
        """One for each optimizer: its last that is more than a bound, or else its last."""
        ordered = sorted(self.speedups, key=lambda each: not each.bound)
        leading = {each.optimizer: each for each in ordered}
        for each in sorted(leading.values(), key=lambda each: -each.speedup):
            yield f"With {in_words(each.axes)}: {each.sentence}" if each.axes else each.sentence


def in_words(axes: dict[str, Any]) -> str:
    return ", ".join(f"{axis_title(key)}={value}" for key, value in axes.items())


def axis_title(key: str) -> str:
    return key.removeprefix("optimizer.")
