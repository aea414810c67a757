"""In every loop, every optimizer gives the naive iterates in silence, or says what is wrong."""

import copy
import subprocess
from collections import deque
from functools import partial
from itertools import islice
from pathlib import Path

import pytest
import pytorch_lightning as pl
import skorch
import torch
from accelerate import Accelerator
from accelerate.state import AcceleratorState, GradientState
from lightning import Fabric
from numpy.testing import assert_allclose
from torch import nn
from torch.distributed import checkpoint
from torch.nn.functional import cross_entropy, linear
from torch.utils.data import DataLoader

import snvrg
from snvrg import LoopWarning, NestedBatchSampler, NestedSchedule

import contract
from contract import (
    DATA,
    NESTED,
    OPTIMIZERS,
    SIZE,
    STEPS,
    TWO_POINT,
    WITH_CLOSURE,
    X,
    Y,
    build,
    closure_for,
    loader,
    naive,
    network,
    point,
    train,
)
from helpers import warm_python

pytestmark = pytest.mark.filterwarnings("error::snvrg.LoopWarning")
recent_torch = pytest.mark.skipif(torch.__version__ < "2.6", reason="needs a recent torch")
close = partial(assert_allclose, rtol=0, atol=1e-10)
QUIET = {
    "max_epochs": 1,
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
}


@pytest.fixture(autouse=True)
def _forget_hosts():
    yield
    AcceleratorState._reset_state(reset_partial_state=True)
    GradientState._reset_state()


def plain(name, model=None):
    optimizer = build(name, model := model or network())
    return train(model, optimizer, loader(name, optimizer))


def compiled_step(name):
    torch._dynamo.reset()  # it compiles a function only so often
    optimizer = build(name, model := network())
    optimizer.step = torch.compile(optimizer.step, backend="eager")
    return train(model, optimizer, loader(name, optimizer))


def compiled_loop(name):
    torch._dynamo.reset()
    optimizer = build(name, model := network())
    sampler = loader(name, optimizer).batch_sampler

    @torch.compile(backend="eager")
    def epoch():
        for batch in sampler:
            if name in TWO_POINT:
                batch = batch[: optimizer.batch_size]
            optimizer.step(closure_for(optimizer, model, X[batch], Y[batch]))

    epoch()
    return model


def compiled_model(name):
    torch._dynamo.reset()
    return plain(name, torch.compile(network(), backend="eager", fullgraph=True, dynamic=True))


def watched_state(name):
    optimizer = build(name, model := network())
    optimizer.add_param_group({"params": [unused := torch.ones(1, requires_grad=True)]})
    for batch in loader(name, optimizer):
        assert all(isinstance(optimizer.state[p], dict) for p in [unused, *model.parameters()])
        train(model, optimizer, [batch])
    return model


def distributed_checkpoint(name, folder, flat=False):
    """Into a fresh optimizer, before the first step and in mid-loop."""
    from torch.distributed.checkpoint import state_dict as dcp

    options = dcp.StateDictOptions(flatten_optimizer_state_dict=flat)
    optimizer = build(name, model := network())
    for step, batch in enumerate(loader(name)):
        if step in (0, 8):
            optimizer.zero_grad()
            state = dcp.get_optimizer_state_dict(model, optimizer, options=options)
            checkpoint.save(state, checkpoint_id=folder / str(step))
            optimizer = build(name, model)
            state = dcp.get_optimizer_state_dict(model, optimizer, options=options)
            checkpoint.load(state, checkpoint_id=folder / str(step))
            dcp.set_optimizer_state_dict(model, optimizer, state, options=options)
        train(model, optimizer, [batch])
    return model


class Complex(nn.Module):
    """The same network, with each two weights held as one complex number."""

    def __init__(self):
        super().__init__()
        pairs = (p.detach().reshape(-1, 2) for p in network().parameters())
        self.weights = nn.ParameterList(map(torch.view_as_complex, pairs))

    def forward(self, x):
        first, bias, second, last = (torch.view_as_real(p).flatten() for p in self.weights)
        return linear(linear(x, first.view(4, 5), bias).tanh(), second.view(2, 4), last)


def complex_parameters(name):
    return plain(name, Complex())


def constant_buffers(name):
    model = network()
    with torch.inference_mode():
        model.register_buffer("inferred", torch.ones(2))
    model.register_buffer("expanded", torch.full((1, 2), torch.nan).expand(2, 2))
    model.register_buffer("sparse", torch.eye(2).to_sparse())
    model.register_buffer("ordinary", torch.ones(2))
    plain(name, model)
    assert model.ordinary._version == 0
    return model


class Automatic(pl.LightningModule):
    def __init__(self, name):
        super().__init__()
        self.name, self.model, self.logged = name, network(), 0

    def configure_optimizers(self):
        return build(self.name, self)

    def train_dataloader(self):
        return loader(self.name, self.optimizers())

    def training_step(self, batch):
        self.logged += not snvrg.at_reference_point()
        return cross_entropy(self.model(batch[0]), batch[1])


class Manual(Automatic):
    automatic_optimization = False

    def training_step(self, batch):
        optimizer = self.optimizers()
        optimizer.step(closure_for(optimizer, self.model, *batch, backward=self.manual_backward))


def lightning_automatic(name, **options):
    pl.Trainer(**QUIET, **options).fit(module := Automatic(name))
    assert module.logged == STEPS
    return module


def lightning_manual(name):
    pl.Trainer(**QUIET).fit(module := Manual(name))
    return module


def fabric(name):
    host = Fabric(accelerator="cpu")
    model, optimizer = host.setup(model := network(), build(name, model))
    batches = host.setup_dataloaders(loader(name, optimizer))
    return train(model, optimizer, batches, backward=host.backward)


def accelerate(name, accumulation=1, clip=None):
    host = Accelerator(cpu=True, gradient_accumulation_steps=accumulation)
    model, optimizer = host.prepare(model := network(), build(name, model))

    def backward(loss):
        host.backward(loss)
        if clip:
            host.clip_grad_norm_(model.parameters(), clip)

    for batch in host.prepare(loader(name, optimizer)):
        with host.accumulate(model):
            train(model, optimizer, [batch], backward=backward)
    return model


def accelerate_in_chunks(name):
    host = Accelerator(cpu=True, gradient_accumulation_steps=2)
    model, optimizer = host.prepare(model := network(), build(name, model))

    def closure(x, y):
        optimizer.zero_grad()
        for inputs, labels in zip(x.chunk(2), y.chunk(2), strict=True):
            host.backward(cross_entropy(model(inputs), labels))

    for batch in loader(name, optimizer):
        optimizer.step(partial(closure, *batch))
    return model


def skorch_net(name, **options):
    def batches(dataset, **_):
        return DataLoader(dataset, batch_sampler=loader(name, net.optimizer_).batch_sampler)

    schedule, make = OPTIMIZERS[name]
    net = skorch.NeuralNet(
        network(),
        nn.CrossEntropyLoss,
        optimizer=lambda parameters, lr: make(parameters, schedule),
        train_split=None,
        verbose=0,
        **{"iterator_train": batches, "max_epochs": 1, **options},
    )
    return net.fit(X, Y).module_


def by_hand(name):
    """Iterable data: as many samples as the optimizer asks for."""
    stream = (sample for x, y in list(loader(name)) for sample in zip(x, y, strict=True))
    optimizer = build(name, model := network())
    for _ in range(STEPS):
        samples = list(islice(stream, optimizer.batch_size))
        train(model, optimizer, [torch.utils.data.default_collate(samples)])
    return model


SITUATIONS = {
    plain: OPTIMIZERS,
    compiled_step: OPTIMIZERS,
    compiled_loop: OPTIMIZERS,
    compiled_model: OPTIMIZERS,
    watched_state: OPTIMIZERS,
    complex_parameters: OPTIMIZERS,
    constant_buffers: OPTIMIZERS,
    lightning_automatic: WITH_CLOSURE,
    lightning_manual: WITH_CLOSURE,
    fabric: WITH_CLOSURE,
    accelerate: WITH_CLOSURE,
    accelerate_in_chunks: WITH_CLOSURE,
    skorch_net: WITH_CLOSURE,
    by_hand: TWO_POINT,
}


@pytest.mark.parametrize(
    ("situation", "name"),
    [
        pytest.param(situation, name, marks=[recent_torch] * ("compiled" in situation.__name__))
        for situation, names in SITUATIONS.items()
        for name in names
    ],
)
def test_the_iterates_are_the_naive_ones(situation, name):
    close(point(situation(name)), naive(name))


@recent_torch
@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_a_distributed_checkpoint_goes_on_exactly(name, flat, tmp_path):
    close(point(distributed_checkpoint(name, tmp_path, flat)), naive(name))


@recent_torch
def test_two_ranks_give_the_iterates_of_one(tmp_path):
    launch = [
        "torch.distributed.run",
        "--standalone",
        "--local-addr=127.0.0.1",
        "--nproc-per-node=2",
    ]
    subprocess.run([warm_python(), "-m", *launch, contract.__file__, tmp_path], check=True)
    for rank in range(2):
        results = torch.load(tmp_path / f"{rank}.pt", weights_only=False)
        assert "num_replicas=2" in results.pop("prepared loader")
        assert len(results) == len(OPTIMIZERS) + 2 * len(WITH_CLOSURE)
        for (host, name), end in results.items():
            close(end, naive(name), err_msg=f"{name} under {host}")


@pytest.mark.parametrize("frozen", [(0,), (0, 1, 2, 3), (1,), (2, 3, 7)])
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_a_layer_that_was_frozen_gets_no_stale_correction(name, frozen):
    optimizer = build(name, model := network())
    for step, batch in enumerate(loader(name)):
        model[0].requires_grad_(step not in frozen)
        state, optimizer = optimizer.state_dict(), build(name, model)
        optimizer.load_state_dict(state)
        train(model, optimizer, [batch])
    close(point(model), naive(name, frozen))


@pytest.mark.parametrize("name", [name for name in TWO_POINT if name != "pl"])
def test_an_added_layer_is_like_one_that_was_frozen(name):
    optimizer = build(name, (model := network())[2])
    for step, batch in enumerate(loader(name)):
        if step == 2:
            optimizer.add_param_group({"params": model[0].parameters()})
        model.zero_grad()
        train(model, optimizer, [batch])
    close(point(model), naive(name, (0, 1)))


@pytest.mark.parametrize("name", ["snvrg", "sarah"])
def test_with_full_batches_a_late_layer_follows_gradient_descent(name):
    models = network(), network()
    full = build(name, models[0], NestedSchedule((SIZE, SIZE), (50,)))
    descent = torch.optim.SGD(models[1].parameters(), contract.LR)
    for model, optimizer in zip(models, (full, descent), strict=True):
        for step in range(10):
            model[0].requires_grad_(step not in (0, 4))
            train(model, optimizer, [(X, Y)])
    close(*map(point, models))


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_batch_norm_updates_once_a_step_though_only_parameters_were_given(name):
    model = plain(name, nn.Sequential(nn.BatchNorm1d(5, affine=False).double(), network()))
    assert model[0].num_batches_tracked == STEPS


@recent_torch
def test_batch_norm_inside_a_compiled_function_updates_once_a_step():
    torch._dynamo.reset()
    model = nn.Sequential(nn.BatchNorm1d(5).double(), network())
    forward = torch.compile(lambda x: model(x), backend="eager", dynamic=True)
    train(forward, snvrg.SNVRG(model, 0.1, NESTED), loader("snvrg"))
    assert model[0].num_batches_tracked == STEPS


class Table(nn.Module):
    """A cache that grows, as those of rotary embeddings do. `owner` keeps its length."""

    def __init__(self):
        super().__init__()
        self.register_buffer("values", None)
        self.length = 0

    def forward(self, length, owner):
        if length > owner.length:
            owner.length = length
            self.register_buffer("values", torch.arange(length))
        return self.values[length - 1] - (length - 1)


class Cached(nn.Module):
    def __init__(self, own_length):
        super().__init__()
        self.model, self.table, self.own_length = network(), Table(), own_length
        self.length = self.needed = 0

    def forward(self, x):
        return self.model(x + self.table(self.needed, self if self.own_length else self.table))


@pytest.mark.parametrize("own_length", [False, True])
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_a_cache_stays_consistent_with_its_length(name, own_length):
    optimizer = build(name, model := Cached(own_length))
    for model.needed, batch in enumerate(loader(name), 1):
        train(model, optimizer, [batch])
    close(point(model), naive(name))


@pytest.mark.parametrize("search", [snvrg.Neon2, snvrg.Oja])
def test_a_search_finds_curvature_along_an_imaginary_axis(search):
    z = torch.zeros(1, dtype=torch.complex128, requires_grad=True)
    saddle = snvrg.Objective([z], lambda _: (z * z).real.sum(), size=1)  # re² − im²
    found = search(tolerance=1.0, step_size=0.25, batch_size=1).find(saddle)
    assert found.curvature == pytest.approx(-2, abs=0.01)
    assert found.direction[z].imag.abs().item() == pytest.approx(1, abs=0.01)
    assert snvrg.check_stationarity(saddle) == (0, -2)


@pytest.mark.parametrize("name", OPTIMIZERS)
@pytest.mark.parametrize("layout", [1, 2])
def test_stored_states_go_on(name, layout):
    stored = Path(contract.__file__).parent / f"fixtures/optimizer_states_{layout}.pt"
    weights, state = torch.load(stored, weights_only=True)[name]
    optimizer = build(name, model := network())
    model.load_state_dict(weights)
    optimizer.load_state_dict(state)
    close(point(train(model, optimizer, islice(loader(name), 8, None))), naive(name))


def plain_loader(name):
    model = network()
    train(model, build(name, model), DataLoader(DATA, batch_size=12, shuffle=True))


def peeked(name):
    next(iter(batches := loader(name)))
    train(model := network(), build(name, model), batches)


def resumed(name):
    optimizer = build(name, model := network())
    train(model, optimizer, islice(loader(name), 5))
    train(model, optimizer, loader(name))


def skipped_a_batch(name):
    optimizer = build(name, model := network())
    train(model, optimizer, (b for step, b in enumerate(loader(name, optimizer)) if step != 4))


def other_schedule(name, linked):
    optimizer = build(name, model := network())
    other = NestedSchedule((12, 3), (4,))
    sampler = NestedBatchSampler(SIZE, other, optimizer=optimizer if linked else None)
    train(model, optimizer, DataLoader(DATA, batch_sampler=sampler))


def stepping(how):
    def situation(name):
        optimizer = build(name, model := network())
        for x, y in loader(name):
            how(optimizer, lambda x=x, y=y: cross_entropy(model(x), y))

    return situation


def backward_first(optimizer, loss):
    (value := loss()).backward()
    optimizer.step(lambda: value.detach())


def clipping_data(optimizer, loss):
    def closure():
        loss().backward()
        optimizer.param_groups[0]["params"][0].grad.data.clamp_(-1e-3, 1e-3)

    optimizer.step(closure)


CLIPPER = skorch.callbacks.GradientNormClipping(1.0)
FAULTS = {
    "plain loader": (plain_loader, ValueError, "NestedBatchSampler.*check_batches=False"),
    "skorch's loader": (
        partial(skorch_net, iterator_train=DataLoader, max_epochs=2),
        ValueError,
        "got 24",
    ),
    "peek": (peeked, ValueError, "Step 0 needs a batch of 12.*optimizer=optimizer"),
    "resume": (resumed, ValueError, "drew for step.*optimizer=optimizer"),
    "skipped batch": (skipped_a_batch, ValueError, "exactly one step"),
    "other schedule": (partial(other_schedule, linked=True), ValueError, "same schedule"),
    "unlinked schedule": (partial(other_schedule, linked=False), ValueError, "same schedule"),
    "no closure": (stepping(lambda o, _: o.step()), TypeError, r"not backward\(\) and then"),
    "backward first": (stepping(backward_first), ValueError, "call backward on it"),
    "no backward": (stepping(lambda o, loss: o.step(loss)), ValueError, "call backward on it"),
    "nothing": (stepping(lambda o, _: o.step(lambda: None)), LoopWarning, "no gradient"),
    "clipping": (stepping(clipping_data), ValueError, "max_grad_norm"),
    "Lightning accumulates": (
        partial(lightning_automatic, accumulate_grad_batches=2),
        ValueError,
        "accumulate_grad_batches=2.*Set it to 1",
    ),
    "Lightning clips": (
        partial(lightning_automatic, gradient_clip_val=10.0),
        ValueError,
        "gradient_clip_val.*max_grad_norm",
    ),
    "Accelerate accumulates": (
        partial(accelerate, accumulation=2),
        ValueError,
        "gradient_accumulation_steps=2.*Set it to 1",
    ),
    "Accelerate clips": (partial(accelerate, clip=10.0), ValueError, "max_grad_norm"),
    "skorch clips": (partial(skorch_net, callbacks=[CLIPPER]), ValueError, "max_grad_norm"),
}


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("name", TWO_POINT)
def test_a_wrong_loop_is_told_the_way_out(name, fault):
    situation, kind, message = FAULTS[fault]
    with pytest.raises(kind, match=message):
        situation(name)


def test_a_batch_without_a_gradient_is_told_once_at_the_users_line():
    optimizer = snvrg.SNVRG(network(), 0.1, NESTED)
    with pytest.warns(LoopWarning) as caught:
        for _ in range(3):
            optimizer.step(lambda: None)
    assert [each.filename for each in caught] == [__file__]


def test_the_check_of_batches_can_be_declined():
    optimizer = snvrg.SNVRG(model := network(), 0.1, NESTED, check_batches=False)
    train(model, optimizer, [(X, Y)] * STEPS)
    assert optimizer.steps == STEPS


def test_harmless_uses_of_grad_are_left_alone():
    optimizer = build("snvrg", model := network())

    def backward(loss):
        (2 * loss).backward()
        nn.utils.clip_grad_norm_(model.parameters(), torch.inf)  # it only measures
        for p in model.parameters():
            p.grad.norm().clamp_(min=1)
            assert type(copy.deepcopy(p.grad)) is torch.Tensor
            p.grad.data.div_(2)

    for batch in loader("snvrg"):
        model(X).sum().backward()  # as a generator's loss does to a discriminator
        train(model, optimizer, [batch], backward=backward)
        assert {type(p.grad) for p in model.parameters()} == {torch.Tensor}
    close(point(model), naive("snvrg"))


def reading_ahead(batches, depth):
    waiting = deque(islice(batches := iter(batches), depth))
    while waiting:
        waiting.extend(islice(batches, 1))
        yield waiting.popleft()


@pytest.mark.parametrize("depth", [1, 4, 20])
def test_a_loader_that_reads_ahead_is_never_watched(depth):
    optimizer, hooks = build("snvrg", model := network()), []
    model.register_forward_hook(
        lambda *_: hooks.extend(nn.modules.module._global_forward_pre_hooks)
    )
    for _ in range(2):
        train(model, optimizer, reading_ahead(loader("snvrg", optimizer), depth))
    assert len(hooks) == 1  # the search for buffers


def test_batches_that_a_samplers_record_does_not_explain_are_left_alone():
    optimizer, sampler = build("snvrg", model := network()), NestedBatchSampler(SIZE, NESTED)
    other = iter(NestedBatchSampler(SIZE, NestedSchedule((6, 12), (2,))))
    for step in range(STEPS):
        batch = sampler.batch(step)
        next(other, None)
        train(model, optimizer, [(X[batch], Y[batch])])
    close(point(model), naive("snvrg"))


def test_a_loss_from_outside_the_closure_is_refused():
    x = torch.ones(SIZE, requires_grad=True)
    optimizer = snvrg.SNVRG([x], 0.1, NESTED, check_batches=False)
    optimizer.step(lambda: x.sum().backward())
    loss = x.clone().square().sum()
    with pytest.raises(ValueError, match="same loss at both points"):
        optimizer.step(lambda: loss.backward(retain_graph=True) or loss)


def test_an_objective_of_another_model_is_refused():
    for name in ("snvrg", "neon"):
        optimizer, twin = build(name, model := network()), copy.deepcopy(model)
        objective = snvrg.Objective(twin, lambda i, m=twin: cross_entropy(m(X[i]), Y[i]), SIZE)
        with pytest.raises(ValueError, match="the same model"):
            optimizer.step(objective if name == "neon" else objective.closure(range(12)))


@pytest.mark.parametrize(
    "shaped",
    [
        lambda x: x.T,  # the batch is not the first dimension
        lambda x: torch.cat([x] * 7),  # nor any, as with the nodes of graphs
        lambda x: x.flatten()[: 3 * len(x)],  # tokens, as many as another level has samples
    ],
)
@pytest.mark.parametrize("drawn_before", [False, True])
def test_other_layouts_of_a_batch_are_left_alone(shaped, drawn_before):
    model = nn.PReLU().double()
    batches = list(loader("snvrg")) if drawn_before else loader("snvrg")
    optimizer = snvrg.SNVRG(model, 0.1, NESTED)
    for x, _ in batches:
        optimizer.step(lambda x=x: model(shaped(x)).mean().backward())
    assert optimizer.steps == STEPS


def test_shares_of_a_batch_are_equal_and_make_up_the_batch():
    shares = [NestedBatchSampler(SIZE, NESTED, num_replicas=2, rank=rank) for rank in range(2)]
    for whole, first, second in zip(NestedBatchSampler(SIZE, NESTED), *shares, strict=True):
        assert (first + second, len(first)) == (whole, len(second))
    for options, message in (
        ({"num_replicas": 3, "rank": 0}, "equally among 3"),
        ({"num_replicas": 2}, "1 processes run"),
        ({"num_replicas": 2, "rank": 2}, "below"),
    ):
        with pytest.raises(ValueError, match=message):
            NestedBatchSampler(SIZE, NESTED, **options)
