"""The verdict, on runs whose values are made up."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from made_up_results import entry, group, said

from snvrg.analysis.overall import overall_ranking
from snvrg.analysis.problem import Problem
from snvrg.analysis.ranking import without_superseded
from snvrg.analysis.statistics import curve, final
from snvrg.analysis.targets import Threshold, cost_to_reach, default_targets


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
    chosen = [entry("a1", command="train a"), entry("b0", command="train b")]
    found = said(losses("b", *second), losses("a", 1, E, E**2), selections=chosen)
    text = " ".join(found.sentences)
    assert words in text
    assert ("is best" in text) == found.pairs[0].told_apart == words.startswith("a is best")
    assert found.command == "train a"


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
    assert "a, b and c were given, or chosen just once" in found.sentences[-2]
    assert "do not cover the luck of the validation samples" in found.sentences[-1]


@pytest.mark.parametrize(
    ("budgets", "passes", "costs"),
    [
        (({"epochs": 25}, {"epochs": 25}), (112.9, 25), "a had 113 passes, and b had 25."),
        (({"passes": 5}, {"passes": 10}), (5, 10), "b had 10 passes, and a had 5."),
        (({"seconds": 3}, {"seconds": 6}), (7, 7), "b had 6 seconds, and a had 3."),
        (({"epochs": 10}, {"passes": 48}), (48.2, 48), None),
        (({"epochs": 25}, {"epochs": 25}), (25, 25), None),
        (({"passes": 10}, {"passes": 10}), (4, 10), "b had 10 passes, and a had 4."),
        (
            ({"passes": 10, "trainer.max_steps": 0},) * 2,
            (1, 7),
            "b had 7 passes, and a had 1, where trainer.max_steps=0 stopped it.",
        ),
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


def test_one_that_has_converged_is_not_short_of_budget():
    quick, slow = group("quick", {"passes": [4]}), group("slow", {"passes": [10]})
    quick.runs[0].summary["status"] = "converged"
    assert "not equal" not in " ".join(said(quick, slow).sentences)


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
    (zero,) = said(group("a", {"val_loss": [0]}, {"val_loss": [0.1]}), losses("b", 0.2, 0.1)).pairs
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


def test_the_runs_default_metric_ranks_unless_another_has_tuned():
    ends = {"lazy": (0.05, 2), "keen": (0.2, 1)}
    groups = [group(n, {"val_error": [e], "val_loss": [v]}) for n, (e, v) in ends.items()]
    assert said(*groups).standings[0].group.label == "lazy"
    chosen = [entry("lazy0", metric="val_loss")]
    assert said(*groups, selections=chosen).standings[0].group.label == "keen"


def test_a_metric_that_rises_ranks_and_fails_downwards():
    def scores(name, *ends):
        return group(name, *(end and {"val_f1": [0.1, end]} for end in ends))

    high, low = scores("high", 0.9, 0.91, 0.92), scores("low", 0.5, 0.52, 0.51)
    fragile = scores("fragile", 0.99, None, math.nan)
    found = said(fragile, low, high, selections=[entry("low0", metric="val_f1")])
    assert [row[:2] for row in found.ranking[1:]] == [
        ["high", "0.91"],
        ["low", "0.51"],
        ["fragile", "diverged"],
    ]
    assert found.pairs[0].ratio == pytest.approx((0.9 * 0.91 * 0.92 / 0.5 / 0.52 / 0.51) ** (1 / 3))
    assert "(fragile in 2 of 3). They count as 0.1," in " ".join(found.sentences)
    target = default_targets(found.problem, "val_f1")[-1]
    assert target.words(found.problem) == "validation f1 ≥ 0.51"
    assert [cost_to_reach(run, target).high for run in low.runs] == [math.inf, 1, 1]


@pytest.mark.parametrize(("column", "worst"), [("val_loss", math.inf), ("val_f1", -math.inf)])
def test_a_curve_ends_at_the_median_of_all_seeds(column, worst):
    seeds = group("a", *({column: values} for values in ([4, 3, 1], [4, 2, math.nan], [4, 1, 9])))
    for run in seeds.runs[1:]:
        run.summary["status"] = "diverged"
    _, median, _, _ = curve(seeds.ended, "grad_evals", column)
    assert median == pytest.approx([4, 2, worst])
    assert final(seeds, column).median == worst


def test_every_failed_trial_and_missing_seed_is_named():
    a, b = losses("a", 1, 2, 3, 4), losses("b", 2, 3, 5, 6)
    a.runs[3].summary["status"] = "interrupted"
    b.runs[0] = replace(b.runs[0], summary={}, failed=True)
    trials = [{"point": {"lr": lr}, "error": "Too large."} for lr in (10, 30)]
    chosen = [
        entry("a0", seeds=range(5), failed_trials=trials, batch_edge="its batch is the least"),
        entry("b0", failed_seeds={"0": "No inverse."}),
        entry(optimizer="c", winner={}, folder=Path(), failed_trials=trials[:1]),
    ]
    a.runs[0].summary["measured_samples"] = {"val": [2000, 50000]}
    text = " ".join(said(a, b, selections=chosen).sentences)
    for words in (
        "2 trials of a failed (lr=10; lr=30): Too large.",
        "a has no result for seed 3: interrupted. a has no result for seed 4: not run.",
        "b has no result for seed 0: No inverse.",
        "Some runs diverged or failed (b in 1 of 4).",
        "c is left out, since no trial of it finished. A trial of c failed (lr=10): Too large.",
        "Warning: a: its batch is the least.",
        "Only a fixed 2,000 of the 50,000 validation samples were measured.",
    ):
        assert words in text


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


def race(goal, rows):
    """On exponential curves, one of which is 1.5 times as fast, in 1,000 steps."""
    steps = np.linspace(0, 1000, rows)

    def falling(rate):
        return {"step": steps, "train_loss": 1 + 8 * np.exp(-rate * steps / 100)}

    rates = {"slow": (1, 1.01, 0.99), "quick": (1.5, 1.52, 1.49)}
    settings = {"stop_at.train_loss": goal}
    return said(*(group(n, *map(falling, rates[n]), settings=settings) for n in rates))


def test_a_race_is_won_by_cost_and_a_miss_by_all_is_said():
    found = race(2, rows=101)  # at 100·log(8)/rate
    assert found.ranking[:2] == [
        ["optimizer", "cost to training loss ≤ 2", "range over seeds"],
        ["quick", "140", "130 to 140"],
    ]
    assert found.pairs[0].low < 1 / 1.5 < found.pairs[0].high < 0.7
    assert "They count as 1,000, so" in " ".join(race(1.0001, rows=101).sentences)
    assert race(0.1, rows=2).sentences[0].startswith("No optimizer reached training loss ≤ 0.1")


@pytest.mark.parametrize(("rows", "cost"), [(2, "0 to 1,000"), (9, "125 to 250")])
def test_a_cost_is_no_finer_than_the_rows(rows, cost):
    found = race(2, rows)
    assert found.ranking[1][1] == cost
    assert str(cost_to_reach(found.problem.runs[0], Threshold("train_loss", 2))) == cost
    assert found.pairs[0].low < 1 / 1.5 < 1 < found.pairs[0].high
    assert "too far apart" in " ".join(found.sentences)


def test_several_problems_get_one_ranking_each_by_its_own_measure():
    def rising(name, value):
        return group(name, {"val_f1": [value]})

    by_f1 = [entry("a0", metric="val_f1")]
    verdicts = [
        said(losses("a", 1, 1.1, 1.2), losses("b", 5, 5.1, 5.2), losses("c", 9, 9.5, 9.1)),
        said(rising("a", 0.5), rising("b", 0.9), rising("c", 0.5), selections=by_f1),
        said(losses("a", 2), losses("b", 3), losses("c", 4), losses("d", 1)),
    ]
    found = overall_ranking(verdicts)
    assert found.ranks == {"a": [1, 2.5, 1], "b": [2, 1, 2], "c": [3, 2.5, 3]}
    assert found.table[1] == ["a", "1.5", "1", "2.5", "1"]
    assert "a has the best mean rank" in found.sentence
    assert "leaves out d" in found.sentence
    assert overall_ranking(verdicts[:1]) is None


def test_close_leaders_are_shown_with_the_digits_that_differ():
    found = said(losses("a", 0.365012), losses("b", 0.365038), losses("c", 0.4))
    assert [row[1] for row in found.ranking[1:]] == ["0.36501", "0.36504", "0.4"]
