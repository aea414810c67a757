"""Small optimizers, each with a habit of published ones. All descend the gradient at heart."""

import collections

import numpy as np
import torch
from torch import nn


def network():
    return nn.Sequential(nn.Linear(4, 5), nn.BatchNorm1d(5), nn.Tanh(), nn.Linear(5, 3))


class Plain(torch.optim.Optimizer):
    def __init__(self, params, lr=0.1, **_):
        super().__init__(params, {"lr": lr})
        self.weights = self.param_groups[0]["params"]

    @torch.no_grad()
    def descend(self, lr=None):
        for p in self.weights:
            p -= (lr or self.param_groups[0]["lr"]) * p.grad

    def count(self):
        group = self.param_groups[0]
        group["steps"] = group.get("steps", 0) + 1
        return group["steps"]

    def step(self, closure=None):
        if closure:
            closure()
        self.descend()


class SetsItsRate(Plain):
    def step(self, closure=None):
        super().step(closure)
        self.param_groups[0]["lr"] *= 0.9


class SetsItOnce(Plain):
    def step(self, closure):
        super().step(closure)
        if self.count() == 1:
            self.param_groups[0]["lr"] = 0.05


class KeepsItsFirstRate(Plain):
    def __init__(self, params, lr=0.1):
        super().__init__(params, lr)
        self.rate = lr

    def step(self, closure):
        closure()
        self.descend(self.rate)


def for_the_last_layer(model, lr):
    return KeepsItsFirstRate(model[3].parameters(), lr)


class MovesFirst(Plain):
    """As schedulefree's closure forms do."""

    def step(self, closure):
        self.zero_grad()
        for p in self.weights:
            p.data *= 0.9
        super().step(closure)


class LooksNowAndThen(Plain):
    """As LookSAM does, it reads the gradient at the starting point only in some steps."""

    def step(self, closure=None):
        if self.count() % 3 == 0:
            for p in self.weights:
                p.data *= 0.9
            self.descend(-0.05)
        self.zero_grad(set_to_none=False)
        closure()
        self.descend()


class Averages(Plain):
    """As in SPlus, its other point exists only after a step."""

    def step(self, closure):
        super().step(closure)
        for p in self.weights:
            self.state[p]["mean"] = (self.state[p].get("mean", 0) + p.detach()) / 2

    def train(self):
        pass

    def eval(self):
        for p in self.weights:
            p.data.copy_(self.state[p]["mean"])


class SecondOrder(Plain):
    """As AdaHessian does, it multiplies a vector by the Hessian, here in every other step."""

    def step(self, closure):
        closure()
        if self.count() % 2:
            gradients = [p.grad for p in self.weights]
            products = torch.autograd.grad(gradients, self.weights, [g.detach() for g in gradients])
            for p, product in zip(self.weights, products, strict=True):
                p.grad = p.grad.detach() - 0.1 * product
        self.descend()


class Forgetful(Plain):
    """`state_dict` lacks its count, and `load_state_dict` would round its mask's dtype."""

    taken = 0

    def step(self, closure):
        closure()
        self.taken += 1
        for p in self.weights:
            p.grad[self.state[p].setdefault("mask", p.grad > 0)] = 0
        self.descend(self.param_groups[0]["lr"] / self.taken)


class Initialises(Plain):
    def __init__(self, params, lr=0.1):
        super().__init__(params, lr)
        for p in self.weights:
            p.data /= 2


class Wrapper:
    """No torch optimizer, like schedulefree's wrapper."""

    def __init__(self, params, lr=0.1):
        self.base = MovesFirst(params, lr)

    def __getattr__(self, name):
        return getattr(self.base, name)


class Compiled(MovesFirst):
    def step(self, closure):
        torch.compile(super().step, backend="eager")(closure)


class WithoutRate(torch.optim.Optimizer):
    def __init__(self, params):
        super().__init__(params, {})

    def step(self, closure):
        closure()
        for p in self.param_groups[0]["params"]:
            p.data -= 0.1 * p.grad


class KeepsAnObject(Plain):
    def step(self, closure):
        super().step(closure)
        if self.count() > 3:
            self.state[self.weights[0]]["generator"] = np.random.default_rng(0)


class KeepsATensor(Plain):
    """A view, a dict by parameters, a queue, and another name for a tensor of its state."""

    def __init__(self, params, lr=0.1):
        super().__init__(params, lr)
        self.scales = torch.ones(2)
        self.scale, self.last, self.norms = self.scales[0], {}, collections.deque(maxlen=2)

    def step(self, closure):
        super().step(closure)
        if not self.last:
            self.total = self.state[self.weights[0]]["total"] = torch.zeros(())
        self.total += 1
        self.scales *= 0.9
        self.norms.append(self.weights[0].grad.norm())
        size = self.scale * sum(self.norms) / self.state[self.weights[0]]["total"] / 100
        for p in self.weights:
            p.data -= size * self.last.get(p, 0)
            self.last[p] = p.grad.clone()


class InBackward(Plain):
    def __init__(self, params, lr=0.1):
        super().__init__(params, lr)
        for p in self.weights:
            p.register_post_accumulate_grad_hook(lambda p: None)


class FailsLater(Plain):
    def step(self, closure):
        if self.count() > 2:
            raise RuntimeError("out of ideas")
        super().step(closure)


class Factorises(Plain):
    def step(self, closure):
        closure()
        if not all(p.grad.isfinite().all() for p in self.weights):
            raise torch.linalg.LinAlgError("not positive definite")
        self.descend(1e300)


class Sharp(Plain):
    """As SAM does, it takes its lr among its keywords, and insists on its optional closure."""

    def __init__(self, params, **keywords):
        super().__init__(params, **keywords)

    def step(self, closure=None):
        self.descend(-0.05)
        closure()
        self.descend()


class HidesItsDecay(Plain):
    weight_decay = 0.1
