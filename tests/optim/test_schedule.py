import itertools
import math
import tracemalloc
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import chisquare
from torch.utils.data import DataLoader

from snvrg import NestedBatchSampler, NestedSchedule
from snvrg.optim.randomness import Purpose, generator
from snvrg.optim.sampler import SweepSampler

SMALL = NestedSchedule((8, 4, 2), (2, 3))


@pytest.mark.parametrize(
    ("arguments", "cost"),
    [((512, 8, 2), 2304), ((1024, 8, 2), 4608), ((512, 8, 1), 1408), ((7, 3, 0), 7)],
)
def test_known_costs(arguments, cost):
    assert NestedSchedule.geometric(*arguments).cost_per_loop == cost


def test_geometric_equals_the_explicit_schedule():
    assert NestedSchedule.geometric(512, ratio=8, levels=2) == NestedSchedule([512, 64, 8], [8, 8])


@given(st.lists(st.integers(1, 4), max_size=4))
def test_levels_follow_line_5_of_algorithm_1(lengths):
    schedule = NestedSchedule([1] * (len(lengths) + 1), lengths)
    seen = Counter()
    for t in range(2 * math.prod(lengths) + 1):
        level = min(j for j in range(len(lengths) + 1) if t % math.prod(lengths[j:]) == 0)
        assert schedule.level(t) == level
        assert schedule.earlier_steps(t, level) == seen[level]
        seen[level] += 1


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: NestedSchedule((8, 4), (2, 2)), "one entry more"),
        (lambda: NestedSchedule(()), "one entry more"),
        (lambda: NestedSchedule((8, 0), (2,)), "batch_sizes"),
        (lambda: NestedSchedule((8, 4), (2.5,)), "loop_lengths"),
        (lambda: NestedSchedule.geometric(100, 8, 2), "Use 64 or 128"),
        (lambda: NestedBatchSampler(7, SMALL), "at most 7"),
        (lambda: NestedBatchSampler(8, SMALL, seed=-1), "seed"),
    ],
)
def test_impossible_arguments_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@given(st.integers(8, 30), st.integers(0, 2**40))
def test_batches_have_fixed_sizes_and_distinct_indices(size, seed):
    batches = list(NestedBatchSampler(size, SMALL, seed))
    assert [len(set(batch)) for batch in batches] == [8, 2, 2, 4, 2, 2] * math.ceil(size / 8)
    assert all(
        len(set(batch)) == len(batch) and set(batch) <= set(range(size)) for batch in batches
    )


def test_every_subset_is_equally_likely():
    sampler = NestedBatchSampler(6, NestedSchedule([3]))
    counts = Counter(frozenset(sampler.batch(step)) for step in range(4000))
    assert len(counts) == 20
    assert chisquare(list(counts.values())).pvalue > 0.01


def test_a_draw_needs_no_memory_in_proportion_to_the_data():
    sampler = NestedBatchSampler(10**12, NestedSchedule([1000]))
    sampler.batch(0)
    tracemalloc.start()
    batch = sampler.batch(1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(set(batch)) == 1000
    assert peak < 100_000


@pytest.mark.filterwarnings("ignore:.*(worker processes|fork)")
@pytest.mark.parametrize("workers", [0, 1])
def test_a_loader_gets_new_batches_each_epoch(workers):
    sampler = NestedBatchSampler(20, SMALL, seed=3)
    loader = DataLoader(range(20), batch_sampler=sampler, num_workers=workers)
    drawn = [batch.tolist() for _ in range(2) for batch in loader]
    assert drawn == [sampler.batch(step).tolist() for step in range(2 * len(loader))]
    assert drawn[:18] != drawn[18:]
    assert drawn[:18] != list(NestedBatchSampler(20, SMALL, seed=4))


def test_an_abandoned_epoch_goes_on_where_it_stopped():
    sampler = NestedBatchSampler(20, SMALL)
    assert [*itertools.islice(sampler, 4), *sampler] == list(NestedBatchSampler(20, SMALL))


def test_following_an_optimizer_survives_a_peek():
    class Optimizer:
        steps = 4

    sampler = NestedBatchSampler(20, SMALL, optimizer=Optimizer())
    next(iter(sampler))
    assert list(sampler) == list(NestedBatchSampler(20, SMALL))[4:]


def test_a_sweep_visits_every_sample_once_in_a_new_order():
    sampler = SweepSampler(10, 4, seed=0)
    second, first = (
        [i for s in steps for i in sampler.batch(s)] for steps in ((3, 4, 5), (0, 1, 2))
    )
    assert sorted(first) == sorted(second) == list(range(10))
    assert first != second


@pytest.mark.parametrize("seed", [0, 2**32 - 1, 2**32])
@pytest.mark.parametrize("counters", [(), (0,), (5, 3), (2**32, 1)])
def test_a_generator_is_numpys_for_that_seed_and_spawn_key(seed, counters):
    sequence = np.random.SeedSequence(seed, spawn_key=(Purpose.SHUFFLE, *counters))
    expected = np.random.default_rng(sequence).bit_generator.state
    assert generator(seed, Purpose.SHUFFLE, *counters).bit_generator.state == expected
