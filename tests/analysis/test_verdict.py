"""The verdict and the profiles, on runs whose values are made up."""

import math
from pathlib import Path

import pandas as pd
import pytest

from snvrg.analysis.profiles import cost_ratios
from snvrg.analysis.results import Comparison, Group, Run
from snvrg.analysis.verdict import verdict, without_superseded


def group(name, *seeds, settings=None):
    """Each seed is its columns, or `None` if it diverged."""
    config = {"optimizer.name": name, **(settings or {})}
    return Group(
        name,
        [
            Run(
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
    return verdict(Comparison("problem", groups, []), selections)


def losses(name, *values):
    return group(name, *(v and {"val_loss": [v], "test_loss": [-v]} for v in values))


@pytest.mark.parametrize(
    ("second", "words"),
    [
        # Logarithms 0, 1, 2 against 4, 5, 6: t = 4.899 with 4 degrees of freedom.
        ([math.e**4, math.e**5, math.e**6], "tell them apart (Welch's t-test, p = 0.008"),
        ([1.1, 1.1 * math.e, 1.1 * math.e**2], "10% more). The seeds cannot tell them apart"),
        ([5], "One seed cannot tell"),
        ([1.999 * math.e], "(5.43, 2 times as much)"),
        ([5, None, None], "(diverged). Of their seeds, 0 of 3 and 2 of 3 failed."),
    ],
)  # fmt: skip
def test_it_names_the_best_on_validation_data_and_how_sure_that_is(second, words):
    chosen = [{"runs": ["a1"], "command": "train a"}, {"runs": ["b0"], "command": "train b"}]
    found = said(losses("b", *second), losses("a", 1, math.e, math.e**2), selections=chosen)
    assert found.sentences[0] == "a is best, with a validation loss of 2.72."
    assert words in " ".join(found.sentences)
    assert found.command == "train a"


def test_the_loss_breaks_a_tie_among_the_leaders_only():
    ends = {"a": (0.1, 3), "b": (0.1, 2), "c": (0.2, 1)}
    found = said(*(group(n, {"val_error": [e], "val_loss": [v]}) for n, (e, v) in ends.items()))
    assert [row[:3] for row in found.ranking[1:]] == [
        ["b", "10.00%", "2"],
        ["a", "10.00%", "3"],
        ["c", "20.00%", "1"],
    ]


def test_a_run_that_blew_up_cannot_win():
    lucky = group("lucky", {"train_loss": [1, 1e9], "val_loss": [1, 0]})
    assert said(lucky, losses("sound", 0.5)).sentences[0].startswith("sound is best")


def test_an_earlier_sweeps_winner_does_not_count():
    groups = [losses("a", 1), losses("a", 2), losses("b", 3)]
    groups[1].runs[0].__dict__["path"] = Path("later")
    assert (
        without_superseded(Comparison("", groups, []), [{"runs": ["later"]}]).groups == groups[1:]
    )


def test_a_race_is_won_by_cost():
    goal = {"stop_at.train_loss": 1.0}
    quick, low = ({"train_loss": each} for each in ([3, 1], [3, 2, 0.1]))
    found = said(group("low", low, settings=goal), group("quick", quick, settings=goal))
    assert found.sentences[0] == "quick is best, with a cost to training loss ≤ 1 of 1."


def test_profiles_compare_costs_to_nearly_the_best_descent():
    curves = [
        {"a": [10, 0.5, 0], "b": [10, 5, 3, 0.9], "only here": [10, -100]},
        {"a": [4, 3.5, 3], "b": [4, 2.1, 2]},
    ]
    problems = [
        Comparison("", [group(name, {"train_loss": c}) for name, c in each.items()], [])
        for each in curves
    ]
    assert cost_ratios(problems, 0.1) == {"a": [1, math.inf], "b": [3, 1]}
    assert cost_ratios(problems, 0.01) == {"a": [1, math.inf], "b": [math.inf, 1]}


def test_close_leaders_are_shown_with_the_digits_that_differ():
    found = said(losses("a", 0.365012), losses("b", 0.365038), losses("c", 0.4))
    assert [row[1] for row in found.ranking[1:]] == ["0.36501", "0.36504", "0.4"]
