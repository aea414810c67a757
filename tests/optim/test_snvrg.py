import copy
import io
import pickle
import random
import subprocess
import sys

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from torch import nn

from snvrg import SNVRG, NestedBatchSampler, NestedSchedule, Objective

from references import Waves, outer_loops

PROBLEM = Waves()
SCHEDULE = NestedSchedule((16, 8, 3), (2, 3))
SAMPLER = NestedBatchSampler(PROBLEM.size, SCHEDULE)
BATCHES = [SAMPLER.batch(step) for step in range(12)]


def reference(update, gradient=PROBLEM.gradient):
    return outer_loops(2, gradient, PROBLEM.start, update, SCHEDULE, SAMPLER)


def close(actual, expected):
    assert_allclose(actual, expected, rtol=0, atol=1e-10)


def stepping(model, optimizer, inputs, steps, loss=lambda outputs: outputs.square().mean()):
    for batch in BATCHES[steps]:
        optimizer.step(lambda batch=batch: loss(model(inputs[batch])).backward())


@pytest.mark.parametrize("levels", range(5))
@given(data=st.data())
def test_iterates_are_those_of_algorithm_6(levels, data):
    sizes = data.draw(st.lists(st.integers(1, 40), min_size=levels + 1, max_size=levels + 1))
    lengths = data.draw(st.lists(st.integers(1, 3), min_size=levels, max_size=levels))
    schedule = NestedSchedule(sizes, lengths)
    sampler = NestedBatchSampler(PROBLEM.size, schedule, data.draw(st.integers(0, 99)))
    expected = outer_loops(
        2, PROBLEM.gradient, PROBLEM.start, lambda x, v: x - 0.05 * v, schedule, sampler
    )
    x = PROBLEM.parameter()
    optimizer = SNVRG([x], 0.05, schedule)
    close(PROBLEM.iterates(optimizer, x, map(sampler.batch, range(len(expected)))), expected)
    assert optimizer.gradient_evaluations == 2 * schedule.cost_per_loop


def test_one_level_is_the_svrg_of_johnson_and_zhang():
    schedule = NestedSchedule((40, 1), (10,))
    batches = [NestedBatchSampler(40, schedule).batch(step) for step in range(30)]
    w, expected = PROBLEM.start, []
    for stage in range(3):
        snapshot, mean = w, np.mean([PROBLEM.gradient(w, [i]) for i in range(40)], axis=0)
        for batch in batches[10 * stage : 10 * stage + 10]:
            i = batch[:1]
            w = w - 0.1 * (PROBLEM.gradient(w, i) - PROBLEM.gradient(snapshot, i) + mean)
            expected.append(w)
    x = PROBLEM.parameter()
    close(PROBLEM.iterates(SNVRG([x], 0.1, schedule), x, batches), expected)


@pytest.mark.parametrize("chunk_size", [None, 1, 5])
def test_chunks_give_the_same_iterates(chunk_size):
    x, sizes = PROBLEM.parameter(), []

    def loss(indices):
        sizes.append(len(indices))
        return PROBLEM.loss(x, indices)

    objective, optimizer = (
        Objective([x], loss, 40, chunk_size=chunk_size),
        SNVRG([x], 0.1, SCHEDULE),
    )
    for batch in BATCHES:
        optimizer.step(objective.closure(batch))
    close(x.detach(), reference(lambda x, v: x - 0.1 * v)[-1])
    assert max(sizes) <= (chunk_size or 16)
    assert sum(sizes) == objective.gradient_evaluations == optimizer.gradient_evaluations


def test_the_count_is_the_samples_that_went_through_the_model():
    model, seen = nn.Linear(2, 1), []
    model.register_forward_hook(lambda _, inputs, __: seen.append(len(inputs[0])))
    optimizer = SNVRG(model, 0.1, SCHEDULE)
    stepping(model, optimizer, torch.randn(40, 2), slice(11))
    assert optimizer.gradient_evaluations == sum(seen) == 106


def test_step_returns_the_loss_at_the_current_point():
    x = PROBLEM.parameter()
    optimizer = SNVRG([x], 0.1, SCHEDULE)
    for batch in BATCHES:
        expected = PROBLEM.loss(x, batch).item()
        assert optimizer.step(PROBLEM.closure(x, batch)).item() == expected


def test_a_closure_may_reuse_the_memory_of_grad():
    x, memory = PROBLEM.parameter(), torch.zeros(5, dtype=torch.float64)
    optimizer = SNVRG([x], 0.1, SCHEDULE)
    for batch in BATCHES:

        def closure(batch=batch):
            x.grad = memory.copy_(torch.tensor(PROBLEM.gradient(x.detach().numpy(), batch)))

        optimizer.step(closure)
    close(x.detach(), reference(lambda x, v: x - 0.1 * v)[-1])


def test_groups_have_their_own_step_size_and_weight_decay():
    lr, decay = np.array([0.1] * 2 + [0.02] * 3), np.array([0.3] * 2 + [0.0] * 3)
    parts = [torch.tensor(part, requires_grad=True) for part in np.split(PROBLEM.start, [2])]
    groups = [{"params": parts[:1], "weight_decay": 0.3}, {"params": parts[1:], "lr": 0.02}]
    optimizer = SNVRG(groups, 0.1, SCHEDULE)
    for batch in BATCHES:
        optimizer.step(lambda batch=batch: PROBLEM.loss(torch.cat(parts), batch).backward())
    expected = reference(lambda x, v: x - lr * v, lambda x, i: PROBLEM.gradient(x, i) + decay * x)
    close(torch.cat(parts).detach(), expected[-1])


def test_clipping_scales_the_step_and_not_the_stored_estimates():
    x = PROBLEM.parameter()
    expected = reference(lambda x, v: x - 0.5 * v * min(1, 0.2 / (np.linalg.norm(v) + 1e-6)))
    close(PROBLEM.iterates(SNVRG([x], 0.5, SCHEDULE, max_grad_norm=0.2), x, BATCHES), expected)
    assert not np.allclose(expected, reference(lambda x, v: x - 0.5 * v))


@pytest.mark.filterwarnings("error")
def test_a_torch_scheduler_sets_the_step_size():
    x, lrs = PROBLEM.parameter(), (0.1 * 0.5 ** (step // 4) for step in range(12))
    optimizer = SNVRG([x], 0.1, SCHEDULE)
    scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 4, 0.5)
    for batch in BATCHES:
        optimizer.step(PROBLEM.closure(x, batch))
        scheduler.step()
    close(x.detach(), reference(lambda x, v: x - next(lrs) * v)[-1])


def test_frozen_and_unused_parameters_stay_put():
    x, unused, frozen = PROBLEM.parameter(), torch.ones(2, requires_grad=True), torch.ones(2)
    optimizer = SNVRG([unused, x, frozen], 0.1, SCHEDULE, weight_decay=0.1)
    PROBLEM.iterates(optimizer, x, BATCHES[:4])
    x.requires_grad_(False)
    before = x.clone()
    with pytest.warns(UserWarning, match="no gradient"):
        optimizer.step(lambda: None)
    assert unused.tolist() == frozen.tolist() == [1, 1]
    assert torch.equal(x, before)


def test_a_parameter_that_only_some_batches_use_has_a_zero_gradient_in_the_others():
    rare = int(next(i for i in BATCHES[1] if i not in BATCHES[0]))

    def gradient(point, batch):
        extra = 2 * point[5] / len(batch) if rare in batch else 0.0
        return np.append(PROBLEM.gradient(point[:5], batch), extra)

    x, y = PROBLEM.parameter(), torch.ones(1, dtype=torch.float64, requires_grad=True)
    optimizer, sampler = SNVRG([x, y], 0.1, SCHEDULE), NestedBatchSampler(40, SCHEDULE)
    for batch in map(sampler.batch, range(60)):

        def closure(batch=batch):
            extra = y.square().sum() / len(batch) if rare in batch else 0
            (PROBLEM.loss(x, batch) + extra).backward()

        optimizer.step(closure)
    expected = outer_loops(
        10, gradient, np.append(PROBLEM.start, 1), lambda x, v: x - 0.1 * v, SCHEDULE, sampler
    )
    assert y.item() != 1
    close(torch.cat([x, y]).detach(), expected[-1])


def test_sparse_gradients_match_dense_ones():
    dense, sparse = nn.Embedding(40, 2), nn.Embedding(40, 2, sparse=True)
    sparse.load_state_dict(dense.state_dict())
    for model in (dense, sparse):
        stepping(model, SNVRG(model, 0.5, SCHEDULE), torch.arange(40), slice(12))
    assert torch.allclose(dense.weight, sparse.weight)


def test_both_evaluations_see_the_same_random_numbers():
    x, draws = PROBLEM.parameter(), []
    optimizer = SNVRG([x], 0.1, SCHEDULE)

    def closure():
        draws.append((torch.rand(1).item(), np.random.rand(), random.random()))
        x.sum().backward()

    for _ in range(3):
        optimizer.step(closure)
    assert draws[1] == draws[2]
    assert draws[3] == draws[4]
    assert all(len(set(values)) == 3 for values in zip(*draws, strict=True))


def test_numpys_generator_is_rewound_whenever_a_closure_begins_to_use_it():
    x, draws = PROBLEM.parameter(), []
    optimizer = SNVRG([x], 0.1, NestedSchedule((1, 1), (99,)))
    optimizer.step(lambda: x.sum().backward())
    np.random.seed(1)
    for count in (0, 0, 1, 0, 1, 1, 700, 0, 3):  # an odd count leaves a spare normal number
        optimizer.step(lambda n=count: draws.append(np.random.randn(n)) or x.sum().backward())
    expected = np.random.RandomState(1).randn(706).tolist()
    assert np.concatenate(draws[::2]).tolist() == np.concatenate(draws[1::2]).tolist() == expected


def test_batch_norm_updates_once_a_step_at_the_current_point():
    model, inputs = nn.Sequential(nn.Linear(3, 3), nn.BatchNorm1d(3)), torch.randn(40, 3)
    optimizer, witness = SNVRG(model, 0.02, SCHEDULE), nn.BatchNorm1d(3)
    for step in range(7):
        witness(model[0](inputs[BATCHES[step]]))
        stepping(
            model, optimizer, inputs, slice(step, step + 1), lambda out: (out - 1).pow(4).mean()
        )
    assert model[1].num_batches_tracked == 7
    assert torch.allclose(model[1].running_var, witness.running_var)


def test_batch_norm_updates_once_across_chunks():
    model, inputs = nn.BatchNorm1d(3), torch.randn(40, 3)
    objective = Objective(model, lambda i: model(inputs[i]).pow(4).mean(), 40, chunk_size=4)
    SNVRG(model, 0.1, SCHEDULE).step(objective.closure(BATCHES[0]))
    assert model.num_batches_tracked == 1


def test_autocast_around_the_whole_loop_uses_no_stale_weights():
    torch.manual_seed(0)
    inputs, inside = torch.randn(40, 3), nn.Linear(3, 1)
    around = copy.deepcopy(inside)
    with torch.autocast("cpu", torch.bfloat16):
        stepping(
            around,
            SNVRG(around, 0.1, SCHEDULE),
            inputs,
            slice(6),
            lambda y: y.float().square().mean(),
        )
    forward = torch.autocast("cpu", torch.bfloat16)(inside.forward)
    stepping(
        forward, SNVRG(inside, 0.1, SCHEDULE), inputs, slice(6), lambda y: y.float().square().mean()
    )
    assert torch.equal(around.weight, inside.weight)


@pytest.mark.parametrize("failing_call", [1, 2])
def test_an_exception_in_the_closure_leaves_the_current_point(failing_call):
    x, calls = PROBLEM.parameter(), []
    optimizer = SNVRG([x], 0.1, SCHEDULE)
    before = PROBLEM.iterates(optimizer, x, BATCHES[:2])[-1]

    def closure():
        calls.append(PROBLEM.closure(x, BATCHES[2])())
        if len(calls) == failing_call:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        optimizer.step(closure)
    assert x.tolist() == before.tolist()
    close(PROBLEM.iterates(optimizer, x, BATCHES[2:]), reference(lambda x, v: x - 0.1 * v)[2:])


@pytest.mark.parametrize("stop", range(7))
def test_state_dict_continues_from_any_step(stop):
    x = PROBLEM.parameter()
    first, file = SNVRG([x], 0.1, SCHEDULE), io.BytesIO()
    PROBLEM.iterates(first, x, BATCHES[:stop])
    torch.save(first.state_dict(), file)
    y = x.detach().clone().requires_grad_()
    second = SNVRG([y], 9.0, SCHEDULE)
    second.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert (
        PROBLEM.iterates(second, y, BATCHES[stop:]) == PROBLEM.iterates(first, x, BATCHES[stop:])
    ).all()
    assert second.gradient_evaluations == first.gradient_evaluations


def test_loaded_state_is_a_copy_with_exact_counters():
    x, y = torch.ones(1, requires_grad=True), torch.ones(1, requires_grad=True)
    first, second = SNVRG([x], 0.1, SCHEDULE), SNVRG([y], 0.1, SCHEDULE)
    first.step(lambda: x.square().sum().backward())
    first.gradient_evaluations = 2**24 + 1
    second.load_state_dict(first.state_dict())
    second.state[y]["estimates"][0].zero_()
    assert second.gradient_evaluations == 2**24 + 1
    assert first.state[x]["estimates"][0].item() == 2


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))])
def test_a_copy_of_the_optimizer_goes_on_alike(clone):
    x = PROBLEM.parameter()
    optimizer = SNVRG([x], 0.1, SCHEDULE)
    PROBLEM.iterates(optimizer, x, BATCHES[:2])
    twin, y = clone((optimizer, x))
    close(PROBLEM.iterates(twin, y, BATCHES[2:]), PROBLEM.iterates(optimizer, x, BATCHES[2:]))


def test_the_state_is_two_copies_a_level_and_never_grows():
    x = PROBLEM.parameter()
    optimizer, addresses = SNVRG([x], 0.1, SCHEDULE), set()
    for batch in BATCHES:
        optimizer.step(PROBLEM.closure(x, batch))
        addresses |= {t.data_ptr() for tensors in optimizer.state[x].values() for t in tensors}
    assert len(addresses) == 2 * SCHEDULE.levels


def test_misuse_is_explained():
    x = PROBLEM.parameter()
    with pytest.raises(TypeError, match="needs a closure"):
        SNVRG([x], 0.1, SCHEDULE).step()
    model = nn.BatchNorm1d(1)
    objective = Objective(model.parameters(), lambda _: model.weight.sum(), 40)
    for batch, message in ((BATCHES[1], "batch of 16"), (BATCHES[0], "the module")):
        with pytest.raises(ValueError, match=message):
            SNVRG(model, 0.1, SCHEDULE).step(objective.closure(batch))
    with pytest.raises(ValueError, match="lr"):
        SNVRG([x], float("nan"), SCHEDULE)
    with pytest.raises(ValueError, match="cannot continue"):
        SNVRG([x], 0.1, SCHEDULE).load_state_dict(SNVRG([x], 0.1, NestedSchedule([4])).state_dict())


def test_the_library_imports_only_torch_and_numpy():
    heavy = "{'hydra', 'pytorch_lightning', 'wandb', 'pydantic', 'scipy', 'numba'}"
    code = f"from snvrg import *; import sys; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
