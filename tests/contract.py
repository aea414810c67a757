"""Every optimizer, a small problem, and where a naive transcription of each says that it ends.

Run under torchrun, it trains in the distributed situations and saves where they end.
"""

import sys
import warnings
from functools import cache

import numpy as np
import torch
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset

import snvrg
from snvrg import NestedBatchSampler, NestedSchedule
from snvrg.optim.randomness import Purpose, generator

SIZE, STEPS, LR = 24, 12, 0.3
NESTED, FLAT = NestedSchedule((12, 6, 2), (2, 3)), NestedSchedule((12, 4), (6,))
X = torch.randn(SIZE, 5, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
Y = (X[:, 0] > X[:, 1]).long()
DATA = TensorDataset(X, Y)


def momentum(parameters):
    return torch.optim.SGD(parameters, LR, momentum=0.5)


def neon(parameters, schedule, tolerance=1e-9):
    search = snvrg.Neon2(tolerance=0.01, step_size=0.5, batch_size=SIZE, steps=200)
    return snvrg.SNVRGNeon(
        parameters, LR, schedule, search=search, tolerance=tolerance, escape_step=0.1
    )


OPTIMIZERS = {
    "snvrg": (NESTED, lambda p, s: snvrg.SNVRG(p, LR, s)),
    "clipped": (NESTED, lambda p, s: snvrg.SNVRG(p, LR, s, max_grad_norm=0.1)),
    "random_output": (NESTED, lambda p, s: snvrg.SNVRGRandomOutput(p, LR, s)),
    "pl": (NESTED, lambda p, s: snvrg.SNVRGPL(p, LR, s, loops_per_stage=1, seed=1)),
    "sarah": (FLAT, lambda p, s: snvrg.SARAH(p, LR, s)),
    "storm": (FLAT, lambda p, s: snvrg.STORM(p, LR, s, c=2.0, w=1.0)),
    "momentum": (NESTED, lambda p, s: snvrg.NestedOptimizer(momentum(p), s, coefficient=0.5)),
    "estimated": (
        NESTED,
        lambda p, s: snvrg.NestedOptimizer(momentum(p), s, coefficient="estimated"),
    ),
    "noisy": (NESTED, lambda p, s: snvrg.NoisySGD(p, LR, noise=0.1)),
    "neon": (NESTED, neon),
}
WITH_CLOSURE = [name for name in OPTIMIZERS if name != "neon"]
TWO_POINT = [name for name in WITH_CLOSURE if name != "noisy"]


def build(name, model, schedule=None):
    return OPTIMIZERS[name][1](model.parameters(), schedule or OPTIMIZERS[name][0])


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(5, 4), nn.Tanh(), nn.Linear(4, 2)).double()


def point(model):
    whole = (p.full_tensor() if hasattr(p, "full_tensor") else p for p in model.parameters())
    real = (torch.view_as_real(p) if p.is_complex() else p for p in whole)
    return torch.cat([p.detach().flatten() for p in real]).numpy()


def loader(name, optimizer=None, **options):
    """One iteration of it is STEPS steps."""
    optimizer = None if name in ("noisy", "neon") else optimizer
    sampler = NestedBatchSampler(SIZE, OPTIMIZERS[name][0], optimizer=optimizer, **options)
    return DataLoader(DATA, batch_sampler=sampler)


def closure_for(optimizer, model, x, y, backward=torch.Tensor.backward):
    if isinstance(optimizer, snvrg.SNVRGNeon):
        return snvrg.Objective(model.parameters(), lambda i: cross_entropy(model(X[i]), Y[i]), SIZE)

    def closure():
        optimizer.zero_grad()
        loss = cross_entropy(model(x), y)
        backward(loss)
        return loss

    return closure


def train(model, optimizer, batches, **options):
    for x, y in batches:
        optimizer.step(closure_for(optimizer, model, x, y, **options))
    return model


def gradient(x, batch):
    """Backpropagation by hand."""
    first, bias, second, last = np.split(x, [20, 24, 32])
    inputs, second = X.numpy()[batch], second.reshape(2, 4)
    hidden = np.tanh(inputs @ first.reshape(4, 5).T + bias)
    scores = np.exp(hidden @ second.T + last)
    outer = (scores / scores.sum(1, keepdims=True) - np.eye(2)[Y.numpy()[batch]]) / len(batch)
    inner = outer @ second * (1 - hidden**2)
    parts = inner.T @ inputs, inner.sum(0), outer.T @ hidden, outer.sum(0)
    return np.concatenate([part.ravel() for part in parts])


@cache
def naive(name, frozen=()):
    """Where STEPS steps end. The first layer is frozen during the steps in `frozen`."""
    schedule = OPTIMIZERS[name][0]
    if name == "neon":
        schedule = snvrg.RandomLengthSchedule(schedule.batch_sizes, schedule.loop_lengths)
    x, sampler = point(network()), NestedBatchSampler(SIZE, schedule)
    stored, moments, velocity, squares, weight, kept = {}, {}, 0 * x, 1.0, 0.0, None
    for step in range(STEPS):
        level, batch = schedule.level(step), sampler.batch(step)
        trained = np.arange(len(x)) >= (24 if step in frozen else 0)
        g = v = np.where(trained, gradient(x, batch), 0)
        stored = {key: (ref, np.where(trained, old, np.nan)) for key, (ref, old) in stored.items()}
        if level and name != "noisy":
            ref, old = stored[level - 1]
            correction = np.nan_to_num(old - gradient(ref, batch))  # none for what was frozen
            alpha = {"momentum": 0.5, "storm": weight}.get(name, 1)
            if name == "estimated":
                earlier = moments.get(level, np.zeros(2))
                alpha = np.clip(earlier[0] / earlier[1], 0, 1) if earlier[1] else 1
                moments[level] = 0.9 * earlier + 0.1 * np.array([-g, correction]) @ correction
            v = g + alpha * correction
        for deeper in [0] if name in ("sarah", "storm") else range(level, schedule.levels):
            stored[deeper] = x, np.where(trained, v, np.nan)

        lr = LR
        if name == "clipped":
            v = v * min(1, 0.1 / (np.linalg.norm(v) + 1e-6))
        elif name == "storm":
            squares += g @ g
            lr = LR / squares ** (1 / 3)
            weight = 1 - min(1, 2.0 * lr**2)
        elif name in ("momentum", "estimated"):
            v = velocity = np.where(trained, 0.5 * velocity + v, velocity)
        elif name == "noisy":
            noise = generator(0, Purpose.NOISE, step).standard_normal(trained.sum())
            v[trained] += 0.1 * noise / np.linalg.norm(noise)
        elif name == "pl" and generator(1, Purpose.OUTPUT, step).integers(step % 6 + 1) == 0:
            kept = x
        x = kept if name == "pl" and step % 6 == 5 else x - lr * v * trained
    return x


def on_two_ranks(folder):
    from accelerate import Accelerator
    from torch.distributed import checkpoint
    from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import fully_shard

    warnings.simplefilter("error", snvrg.LoopWarning)
    accelerator, results = Accelerator(cpu=True), {}
    mesh = init_device_mesh("cpu", (2,))

    def sharded(name):
        model = network()
        for part in (model[0], model):
            fully_shard(part, mesh=mesh)
        return model, build(name, model)

    for name in OPTIMIZERS:
        model, optimizer = sharded(name)
        for step, batch in enumerate(loader(name, optimizer, num_replicas=2)):
            train(model, optimizer, [batch])
            if step == 7:
                states = dict(zip("mo", get_state_dict(model, optimizer), strict=True))
                checkpoint.save(states, checkpoint_id=f"{folder}/{name}")
                model, optimizer = sharded(name)
                states = dict(zip("mo", get_state_dict(model, optimizer), strict=True))
                checkpoint.load(states, checkpoint_id=f"{folder}/{name}")
                set_state_dict(
                    model, optimizer, model_state_dict=states["m"], optim_state_dict=states["o"]
                )
            if name != "neon":  # whose Objective is made from the model's parameters at each step
                with torch.no_grad():
                    model(X)  # a validation, after which the outermost weights stay gathered
        model.reshard()
        results["fsdp2", name] = point(model)

    for name in WITH_CLOSURE:
        model = nn.parallel.DistributedDataParallel(network(), gradient_as_bucket_view=True)
        optimizer = build(name, model)
        results["ddp", name] = point(
            train(model, optimizer, loader(name, optimizer, num_replicas=2))
        )
        model, optimizer = accelerator.prepare(model := network(), build(name, model))
        batches = loader(name, optimizer, num_replicas=2)
        train(model, optimizer, batches, backward=accelerator.backward)
        results["accelerate", name] = point(model)

    try:
        next(iter(accelerator.prepare(loader("snvrg"))))
    except ValueError as error:
        results["prepared loader"] = str(error)
    torch.save(results, f"{folder}/{accelerator.process_index}.pt")
    accelerator.end_training()


if __name__ == "__main__":
    on_two_ranks(sys.argv[1])
