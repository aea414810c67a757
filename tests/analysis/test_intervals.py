"""The intervals, against SciPy, the textbook, and comparisons whose truth is known."""

from dataclasses import replace

import numpy as np
import pytest
from made_up_results import group, said
from scipy import stats
from stand_in_comparisons import Comparisons

from snvrg.analysis.intervals import Results, estimate
from snvrg.analysis.matching import match
from snvrg.analysis.pairs import all_pairs


def test_without_a_jackknife_they_are_scipys_at_a_shared_level():
    random = np.random.default_rng(0)
    a, b, c = random.normal(0, 1, 5), random.normal(3, 1, 5), random.normal(1, 2, 4)
    results = {"a": Results(range(5), np.exp(a)), "b": Results(range(5)[::-1], np.exp(b[::-1]))}
    ab, ac, _ = all_pairs(results | {"c": Results(range(4), np.exp(c))})
    for pair, test in ((ab, stats.ttest_rel(a, b)), (ac, stats.ttest_ind(a, c, equal_var=False))):
        interval = test.confidence_interval(1 - 0.04 / 3)
        assert np.log([pair.low, pair.high]) == pytest.approx(interval)
        assert pair.told_apart == (test.pvalue < 0.04 / 3)


def left_out(samples):
    return (samples.sum(-1, keepdims=True) - samples) / (samples.shape[-1] - 1)


def test_the_variance_is_that_of_a_two_way_analysis_of_seeds_and_samples():
    random = np.random.default_rng(0)
    table = random.normal(size=(5, 1)) + 3 * random.normal(size=30) + random.normal(size=(5, 30))
    residuals = table - table.mean(0) - table.mean(1, keepdims=True) + table.mean()
    of_seeds, of_samples = table.mean(1).var(ddof=1) / 5, table.mean(0).var(ddof=1) / 30
    of_samples -= (residuals**2).sum() / (4 * 29) / (5 * 30)
    freedom = (of_seeds + of_samples) ** 2 / (of_seeds**2 / 4 + of_samples**2 / 29)
    found = estimate([(1, Results(range(5), table.mean(1), left_out(table)))], 0.05)
    assert found.margin == pytest.approx(
        stats.t.ppf(0.975, freedom) * (of_seeds + of_samples) ** 0.5
    )


def test_a_verdict_takes_the_jackknife_from_the_summaries():
    """Equal seeds, as two solvers have. Only the samples say that the lead may be luck."""
    losses = dict(zip("ab", np.random.default_rng(0).uniform(1, 2, (2, 20)), strict=True))
    groups = [group(name, *[{"val_loss": [each.mean()]}] * 3) for name, each in losses.items()]
    for each in groups:
        for run in each.runs:
            run.summary["val_jackknife"] = {"val_loss": left_out(losses[each.label]).tolist()}
    found = said(*groups)
    relative = losses["a"] / losses["a"].mean() - losses["b"] / losses["b"].mean()
    assert found.pairs[0].margin == pytest.approx(stats.t.ppf(0.98, 19) * stats.sem(relative), 0.01)
    assert found.sentences[0].startswith("There is no clear winner")
    assert "luck of the validation" not in " ".join(found.sentences)


def pairs(firsts, seconds):
    return [all_pairs({"a": a, "b": b})[0] for a, b in zip(firsts, seconds, strict=True)]


@pytest.mark.parametrize(("validation", "measure"), [(100, "loss"), (100, "error"), (600, "loss")])
def test_they_hold_the_ratio_on_new_samples_and_twins_are_not_told_apart(validation, measure):
    made = Comparisons(100, validation, measure, most_steps=60)
    weights = [made.tuned(name, 60) for name in ("sgd", "sign", "sgd")]
    truths = made.on_new_samples(weights[0]) / made.on_new_samples(weights[1])
    sgd, sign, twin = map(made.results, weights)

    def share_held(found):
        return np.mean([p.low <= truth <= p.high for p, truth in zip(found, truths, strict=True)])

    of_seeds_alone = [replace(each, jackknife=None) for each in sign]
    assert share_held(pairs(sgd, sign)) >= max(0.92, share_held(pairs(sgd, of_seeds_alone)))
    assert np.mean([pair.told_apart for pair in pairs(sgd, twin)]) <= 0.05


def test_planted_speedups_are_covered_and_a_half_is_found():
    budgets, made = [10, 20, 40, 80], Comparisons(100, 600, most_steps=80)
    curves = list(zip(*(made.results(made.tuned("sgd", each)) for each in budgets), strict=True))
    for share in (1, 0.8, 0.5):
        rivals = made.results(made.tuned("sgd", 50, share))
        found = [match(budgets, *each, 1) for each in zip(curves, rivals, strict=True)]
        assert np.mean([each.low <= 50 * share <= each.high for each in found]) >= 0.92
    assert np.mean([each.high < 50 for each in found]) >= 0.9
