"""The verdict and the profiles, on runs whose values are made up."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from snvrg.analysis.pairs import all_pairs
from snvrg.analysis.profiles import cost_ratios
from snvrg.analysis.ranking import without_superseded
from snvrg.analysis.results import Group, Problem, RunResult
from snvrg.analysis.verdict import verdict
from snvrg.runs.race import crossing


def group(name, *seeds, settings=None):
    """Each seed is its columns, or `None` if it diverged."""
    config = {"optimizer.name": name, **(settings or {})}
    return Group(
        name,
        [
            RunResult(
                Path(f"{name}{number}"),
                config,
                {"status": "finished" if columns else "diverged"},
                pd.DataFrame({"train_loss": [9], **(columns or {})}).assign(
                    grad_evals=lambda t: t.index
                ),
                None,
            )
            for number, columns in enumerate(seeds)
        ],
    )


def said(*groups, selections=()):
    return verdict(Problem("problem", groups, []), selections)


def losses(name, *values):
    return group(name, *(v and {"val_loss": [v], "test_loss": [-v]} for v in values))


E = math.e


@pytest.mark.parametrize(
    ("second", "words"),
    [
        # Logarithms 0, 1, 2 against 1.1, 2, 2.9: −1 ± 4.849 · 0.1/√3.
        ([E**1.1, E**2, E**2.9], "a is best, with a validation loss of 2.72. Its result is 0.368 "
         "times that of b (95% interval: 0.278 to 0.487). A difference of less than 32% could not"),
        ([1.3, 1.1 * E, 0.9 * E**2], "There is no clear winner: a comes first, with a validation "
         "loss of 2.72, but cannot be told apart from b."),
        ([5], "One seed is a quick look"),
        ([2, 2 * E, 2 * E**2], "0.5 times that of b on every seed, and equal numbers leave"),
        ([5, None, None], "Some runs diverged (b in 2 of 3). They count as 7.39"),
    ],
)  # fmt: skip
def test_it_names_the_best_on_validation_data_and_how_sure_that_is(second, words):
    chosen = [{"runs": ["a1"], "command": "train a"}, {"runs": ["b0"], "command": "train b"}]
    found = said(losses("b", *second), losses("a", 1, E, E**2), selections=chosen)
    text = " ".join(found.sentences)
    assert words in text
    assert ("is best" in text) == found.pairs[0].told_apart == words.startswith("a is best")
    assert found.command == "train a"


def test_the_intervals_are_scipys_at_a_shared_level():
    random = np.random.default_rng(0)
    a, b, c = random.normal(0, 1, 5), random.normal(3, 1, 5), random.normal(1, 2, 4)
    ab, ac, _ = all_pairs(
        {k: dict(enumerate(np.exp(v))) for k, v in zip("abc", (a, b, c), strict=True)}
    )
    for pair, test in ((ab, stats.ttest_rel(a, b)), (ac, stats.ttest_ind(a, c, equal_var=False))):
        assert np.log([pair.low, pair.high]) == pytest.approx(
            test.confidence_interval(1 - 0.04 / 3)
        )
        assert pair.told_apart == (test.pvalue < 0.04 / 3)


def test_the_third_gets_a_statement_and_an_untuned_step_size_a_limit():
    ends = {"a": (1, 1.1, 0.9), "b": (1.05, 1, 1.1), "c": (9, 10, 8.5)}
    given = {"optimizer.lr": 0.1}
    found = said(*(group(n, *({"val_loss": [v]} for v in ends[n]), settings=given) for n in "cba"))
    assert [(p.first, p.second, p.told_apart) for p in found.pairs] == [
        ("a", "b", False),
        ("a", "c", True),
        ("b", "c", True),
    ]
    assert found.sentences[1] == "It is ahead of c."
    assert "a, b and c were given, or chosen just once" in found.sentences[-1]


@pytest.mark.parametrize(
    ("budgets", "passes", "costs"),
    [
        (({"epochs": 25}, {"epochs": 25}), (112.9, 25), "a had 113 passes, and b had 25."),
        (({"passes": 5}, {"passes": 10}), (5, 10), "b had 10 passes, and a had 5."),
        (({"seconds": 3}, {"seconds": 6}), (7, 7), "b had 6 seconds, and a had 3."),
        (({"epochs": 10}, {"passes": 48}), (48.2, 48), None),
        (({"epochs": 25}, {"epochs": 25}), (25, 25), None),
        (({"passes": 10}, {"passes": 10}), (4, 10), None),  # the first has converged
        (({"seconds": 3}, {"seconds": 3}), (4, 10), None),
        (({"epochs": 25, "stop_at.train_loss": 9},) * 2, (112.9, 25), None),  # a race
    ],
)
def test_a_lead_at_another_cost_says_so(budgets, passes, costs):
    groups = (
        group(
            name, {"passes": [cost], "train_seconds": [budget.get("seconds", 1)]}, settings=budget
        )
        for name, budget, cost in zip("ab", budgets, passes, strict=True)
    )
    about_costs = [each for each in said(*groups).sentences if "not equal" in each]
    assert about_costs == ([f"The costs were not equal: {costs}"] if costs else [])


def test_the_order_follows_the_seeds_where_they_contradict_the_medians():
    a, b = losses("a", 0.2, 0.22, 0.24, 0.28, 0.3), losses("b", 0.18, 0.2, 0.241, 0.25, 0.27)
    assert said(a, b).sentences[0].startswith("b is best")


def test_a_miss_counts_as_no_more_than_its_own_budget():
    goal = {"stop_at.train_loss": 1.0}
    short = group("short", *({"train_loss": [4, 2 + n]} for n in range(3)), settings=goal)
    long = group("long", *({"train_loss": [4, 3, 2, n / 3]} for n in range(3)), settings=goal)
    (pair,) = said(short, long).pairs
    assert (pair.ratio, pair.told_apart) == (1, False)


def test_zero_and_negative_results_have_pairs_too():
    (zero,) = all_pairs({"a": {1: 0, 2: 0.1}, "b": {1: 0.2, 2: 0.1}})
    assert zero.ratio == pytest.approx((0.05 / 0.2) ** 0.5)
    found = said(losses("a", -5, -5.2, -5.1), losses("b", -4, -4.1, -4.2))
    assert found.pairs_table[1] == ["a − b", "-1", "-1.28 to -0.72", "yes"]


def test_the_loss_orders_equal_errors_and_decides_nothing():
    ends = {"a": (0.1, 3), "b": (0.1, 2), "c": (0.2, 1)}
    found = said(
        *(group(n, *[{"val_error": [e], "val_loss": [v]}] * 3) for n, (e, v) in ends.items())
    )
    assert [(row[0], row[1], row[-1]) for row in found.ranking[1:]] == [
        ("b", "10.00%", "2"),
        ("a", "10.00%", "3"),
        ("c", "20.00%", "1"),
    ]
    assert not any(pair.told_apart for pair in found.pairs)


def test_a_weighted_loss_ranks_unless_the_error_has_tuned():
    ends = {"lazy": (0.05, 2), "keen": (0.2, 1)}
    groups = [group(n, {"val_error": [e], "val_loss": [v]}) for n, (e, v) in ends.items()]
    assert said(*groups).standings[0].group.label == "lazy"
    for each in groups:
        each.runs[0].summary["weighted_loss"] = True
    assert said(*groups).standings[0].group.label == "keen"
    chosen = [{"runs": ["lazy0"], "metric": "val_error"}]
    assert said(*groups, selections=chosen).standings[0].group.label == "lazy"


def test_one_that_overrules_the_decay_is_named():
    groups = [group(n, {"val_loss": [1]}, settings={"decay.name": "cosine"}) for n in "ab"]
    groups[1].runs[0].summary["overrules_decay"] = True
    named = [each for each in said(*groups).sentences if "overrules" in each]
    assert named == ["b sets its own step size, and so overrules decay=cosine."]


def test_a_run_that_blew_up_cannot_win():
    lucky = group("lucky", {"train_loss": [1, 1e9], "val_loss": [1, 0]})
    assert said(lucky, losses("sound", 0.5)).standings[0].group.label == "sound"


def test_an_earlier_sweeps_winner_does_not_count():
    groups = [losses("a", 1), losses("a", 2), losses("b", 3)]
    groups[1].runs[0].__dict__["path"] = Path("later")
    assert without_superseded(Problem("", groups, []), [{"runs": ["later"]}]).groups == groups[1:]


def test_a_race_is_won_by_cost_between_rows_and_a_miss_by_all_is_said():
    def race(goal, *more):
        curves = {"low": [4, 2, 0.5], "quick": [4, 0.25]}
        settings = {"stop_at.train_loss": goal, **dict(more)}
        return said(*(group(n, {"train_loss": c}, settings=settings) for n, c in curves.items()))

    assert race(1).ranking[:2] == [
        ["optimizer", "cost to training loss ≤ 1", "range over seeds"],
        ["quick", "0.5", "0.5 to 0.5"],
    ]
    assert race(1).pairs[0].ratio == pytest.approx(0.5 / 1.5)
    assert "They count as 2, so" in " ".join(race(0.3).sentences)
    assert race(0.1).sentences[0].startswith("No optimizer reached training loss ≤ 0.1")
    assert crossing([0, 10, 20], [3, None, -1], 0) == 15


def test_profiles_compare_costs_to_nearly_the_best_descent():
    curves = [
        {"a": [10, 0.5, 0], "b": [10, 5, 3, 0.9], "only here": [10, -100]},
        {"a": [4, 3.5, 3], "b": [4, 2.1, 2]},
    ]
    errors = [
        Problem("", [group(name, {"train_loss": c}) for name, c in each.items()], [])
        for each in curves
    ]
    assert cost_ratios(errors, 0.1) == {"a": [1, math.inf], "b": [3, 1]}
    assert cost_ratios(errors, 0.01) == {"a": [1, math.inf], "b": [math.inf, 1]}


def test_close_leaders_are_shown_with_the_digits_that_differ():
    found = said(losses("a", 0.365012), losses("b", 0.365038), losses("c", 0.4))
    assert [row[1] for row in found.ranking[1:]] == ["0.36501", "0.36504", "0.4"]
