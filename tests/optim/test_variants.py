"""Option II, the random output, SNVRG-PL and noisy SGD."""

from collections import Counter

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.stats import chisquare

from snvrg import (
    SNVRG,
    SNVRGPL,
    NestedBatchSampler,
    NestedSchedule,
    NoisySGD,
    RandomLengthSchedule,
    SNVRGRandomOutput,
)

from references import Waves, algorithm_6

PROBLEM = Waves()
SIZES, LENGTHS = (16, 8, 3), (2, 3)


def call_lengths(schedule, steps):
    return np.diff([step for step in range(steps) if schedule.position(step) == 0])


def test_option_two_has_geometric_lengths():
    lengths = call_lengths(RandomLengthSchedule(SIZES, LENGTHS), 20_000)
    p = 1 / 7
    expected = [p * (1 - p) ** (k - 1) for k in range(1, 15)] + [(1 - p) ** 14]
    observed = np.bincount(np.minimum(lengths, 15))[1:]
    assert chisquare(observed, np.array(expected) * len(lengths)).pvalue > 0.01


def test_option_two_is_a_pure_function_of_the_step():
    forward, backward = RandomLengthSchedule(SIZES, LENGTHS), RandomLengthSchedule(SIZES, LENGTHS)
    assert [forward.level(s) for s in range(99)] == [backward.level(s) for s in range(98, -1, -1)][
        ::-1
    ]


def test_option_two_cuts_algorithm_6_short_or_repeats_it():
    schedule = RandomLengthSchedule(SIZES, LENGTHS, seed=2)
    sampler, spare = (
        NestedBatchSampler(40, schedule),
        NestedBatchSampler(40, NestedSchedule(SIZES, LENGTHS)),
    )
    expected, lengths = [PROBLEM.start], call_lengths(schedule, 60)
    for length in lengths:
        for done in range(0, length, 6):
            step, count = len(expected) - 1, min(6, length - done)
            batches = [sampler.batch(step + t) if t < count else spare.batch(t) for t in range(6)]
            loop = algorithm_6(
                PROBLEM.gradient,
                expected[-1],
                lambda x, v: x - 0.1 * v,
                SIZES,
                LENGTHS,
                iter(batches),
                40,
            )
            expected += loop[:count]
    x = PROBLEM.parameter()
    actual = PROBLEM.iterates(SNVRG([x], 0.1, schedule), x, map(sampler.batch, range(sum(lengths))))
    assert lengths.min() < 6 < lengths.max()
    assert_allclose(actual, expected[1:], rtol=0, atol=1e-10)


def test_the_output_is_uniform_over_the_iterates():
    def output(seed):
        x = torch.zeros(1, requires_grad=True)
        optimizer = SNVRGRandomOutput([x], 1.0, NestedSchedule([1]), seed=seed)
        for _ in range(5):
            optimizer.step(lambda: (-x).sum().backward())
        optimizer.adopt_output()
        return x.item()

    counts = Counter(map(output, range(400)))
    assert sorted(counts) == [0, 1, 2, 3, 4]
    assert chisquare(list(counts.values())).pvalue > 0.01


def test_each_stage_of_pl_is_snvrg_from_an_iterate_of_the_stage_before():
    schedule, x = NestedSchedule(SIZES, LENGTHS), PROBLEM.parameter()
    sampler, optimizer = (
        NestedBatchSampler(40, schedule),
        SNVRGPL([x], 0.1, schedule, loops_per_stage=2),
    )
    picks = []
    for stage in range(6):
        batches = [sampler.batch(12 * stage + step) for step in range(12)]
        candidates, supply = [x.detach().numpy().copy()], iter(batches)
        for _ in range(2):
            candidates += algorithm_6(
                PROBLEM.gradient,
                candidates[-1],
                lambda x, v: x - 0.1 * v,
                SIZES,
                LENGTHS,
                supply,
                40,
            )
        iterates = PROBLEM.iterates(optimizer, x, batches)
        picks.append(optimizer.output_step - 12 * stage)
        assert_allclose(iterates, [*candidates[1:12], candidates[picks[-1]]], rtol=0, atol=1e-10)
    assert optimizer.stages == 6
    assert set(picks) <= set(range(12))
    assert len(set(picks)) > 2


def test_pl_refuses_stages_that_go_nowhere():
    with pytest.raises(ValueError, match="loops_per_stage"):
        SNVRGPL([PROBLEM.parameter()], 0.1, NestedSchedule([4]), loops_per_stage=1)


def test_noisy_sgd_adds_a_fresh_vector_of_the_given_norm_to_the_gradient():
    x, batch = PROBLEM.parameter(), np.arange(8)
    points = [PROBLEM.start, *PROBLEM.iterates(NoisySGD([x], 0.1, noise=0.3), x, [batch] * 300)]
    noise = np.array(
        [(points[t] - points[t + 1]) / 0.1 - PROBLEM.gradient(points[t], batch) for t in range(300)]
    )
    assert_allclose(np.linalg.norm(noise, axis=1), 0.3)
    assert_allclose(np.cov(noise.T), 0.3**2 / 5 * np.eye(5), atol=0.005)
