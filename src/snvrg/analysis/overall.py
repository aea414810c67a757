"""One ranking over several problems, from each one's ranking by the measure that tuned it."""

import statistics
from collections.abc import Iterable
from dataclasses import dataclass

from snvrg.analysis.labels import listed
from snvrg.analysis.verdict import TextTable, Verdict


@dataclass(frozen=True)
class Overall:
    """The optimizers that have a result on all the problems, best first.

    Attributes:
        ranks: each one's, on each problem. Those with equal medians share theirs.
        wins: on how many problems each is told apart from all the others.
        left_out: the other optimizers.
    """

    ranks: dict[str, list[float]]
    wins: dict[str, int]
    left_out: list[str]

    @property
    def table(self) -> TextTable:
        rows = [["optimizer", "mean rank", "best rank", "worst rank", "clear wins"]]
        for name, own in self.ranks.items():
            numbers = statistics.mean(own), min(own), max(own), self.wins[name]
            rows.append([name, *(f"{each:.3g}" for each in numbers)])
        return rows

    @property
    def sentence(self) -> str:
        means = {name: statistics.mean(own) for name, own in self.ranks.items()}
        best, count = min(means.values()), len(next(iter(self.ranks.values())))
        leaders = [name for name in means if means[name] == best]
        verb = "share" if len(leaders) > 1 else "has"
        said = [
            f"Over {count} problems, {listed(leaders)} {verb} the best mean rank, {best:.3g}.",
            "This order has no interval.",
        ]
        if self.left_out:
            said.append(f"It leaves out {listed(self.left_out)}, which some problems lack.")
        return " ".join(said)


def overall_ranking(verdicts: Iterable[Verdict | None]) -> Overall | None:
    """It takes two problems, with two optimizers in common. Ranks are alike in any measure."""
    contests = [each for each in verdicts if each and len(each.standings) > 1]
    medians = [
        {each.problem.name_of(standing.group): standing.median for standing in each.standings}
        for each in contests
    ]
    names = list(dict.fromkeys(name for each in medians for name in each))
    common = [name for name in names if all(name in each for each in medians)]
    if len(contests) < 2 or len(common) < 2:
        return None

    ranks: dict[str, list[float]] = {name: [] for name in common}
    for each in medians:
        order = [name for name in each if name in common]
        for name in common:
            tied = [place for place, other in enumerate(order, 1) if each[other] == each[name]]
            ranks[name].append(statistics.mean(tied))
    winners = [v.problem.name_of(v.standings[0].group) for v in contests if v.has_a_winner]
    wins = {name: winners.count(name) for name in common}
    order = sorted(common, key=lambda name: (sum(ranks[name]), -wins[name]))
    left_out = [name for name in names if name not in common]
    return Overall({name: ranks[name] for name in order}, wins, left_out)
