"""What people do with a GPU. `on_device.py` calls each with a folder and the device.

Those in `ON_CUDA` need a real one.
"""

from functools import partial

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.utils.data import TensorDataset

from snvrg import compare, minimize
from snvrg.errors import UserError
from snvrg.estimators import LogisticRegression

from helpers import train

X = torch.randn(120, 4, generator=torch.Generator().manual_seed(0))
Y = (X[:, 0] > 0.5).long()
FIXED = {"optimizer.lr": 0.1, "optimizer.batch_size": 8, "sweep.workers": 1}


def run_of(folder, make_model=None, optimizer="sgd", data=None, loss="auto", **settings):
    splits = dict.fromkeys(("train", "val"), data or TensorDataset(X, Y))
    found = compare(
        make_model or (lambda: nn.Linear(4, 2)),
        splits,
        [optimizer],
        passes=1,
        loss=loss,
        seeds=[1],
        output_dir=folder,
        settings=FIXED | settings,
    )
    [[run]] = found.runs.values()
    return run


def a_model_and_a_loss_on_either_device(folder, device):
    weight = torch.tensor([1.0, 5.0])
    on_the_host = nn.CrossEntropyLoss(weight)
    runs = [
        run_of(folder / "host", loss=on_the_host),
        run_of(
            folder / "device",
            lambda: nn.Linear(4, 2).to(device),
            loss=nn.CrossEntropyLoss(weight.to(device)),
        ),
    ]
    assert on_the_host.weight.is_cpu
    assert runs[0].summary["weights_sha256"] == runs[1].summary["weights_sha256"]
    assert runs[0].summary["device"] == device


def a_function_with_a_weight_on_the_gpu(folder, device):
    weight = torch.tensor([1.0, 5.0], device=device)
    run = run_of(folder, loss=lambda out, y: functional.cross_entropy(out, y, weight))
    whole = functional.cross_entropy(run.model(X), Y, weight.cpu()).item()
    assert run.summary["train_loss"] == pytest.approx(whole, rel=1e-5)


def an_optimizer_that_needs_a_gpu(folder, device):
    run = run_of(folder, optimizer=partial(torch.optim.Adam, capturable=True))
    assert run.summary["val_error"] < 0.2


def a_layer_that_needs_a_gpu(folder, device):
    class Layer(nn.Linear):
        def forward(self, inputs):
            return super().forward(inputs + torch.zeros(4, device=device))

    assert run_of(folder, lambda: Layer(4, 2)).summary["status"] == "finished"


def too_few_scores_or_tokens(folder, device):
    """A kernel's assertion would make every later habit fail too."""
    three = TensorDataset(X, torch.arange(120) % 3)
    with pytest.raises(UserError, match=r"not \(2, 3\)"):
        run_of(folder / "scores", data=three, loss=nn.CrossEntropyLoss())
    tokens = TensorDataset(torch.arange(120) % 2 * 7, Y)
    with pytest.raises(UserError, match="7 is out of bounds"):
        run_of(folder / "tokens", lambda: nn.Embedding(4, 2), data=tokens)


def nan_in_binary_cross_entropy(folder, device):
    def loss(outputs, targets):
        overflow = outputs.exp() - outputs.exp()  # NaN once the step size has blown it up
        return functional.binary_cross_entropy((outputs + overflow).sigmoid(), targets)

    grids = {"sgd": {"lr": [1e6, 0.1]}}
    data = TensorDataset(X, Y[:, None].float())
    options = {"output_dir": folder, "settings": {"optimizer.batch_size": 8, "sweep.workers": 1}}
    found = compare(
        lambda: nn.Linear(4, 1), data, ["sgd"], 1, loss=loss, grids=grids, seeds=[1], **options
    )
    assert found.runs["sgd"][0].summary["status"] == "finished"


def an_expanded_tensor_in_a_batch(folder, device):
    class Samples(TensorDataset):
        def collate_fn(self, samples):
            inputs, labels = torch.utils.data.default_collate(samples)
            return inputs[:, :1].expand(-1, 4), labels

    assert run_of(folder, data=Samples(X, Y)).summary["status"] == "finished"


class Hungry(nn.Linear):
    """It asks for more memory than any GPU has, on more than 16 samples."""

    def forward(self, inputs):
        if inputs.is_cuda and len(inputs) > 16:
            torch.empty(2**43, device=inputs.device)
        return super().forward(inputs)


def measuring_fits_where_training_fits(folder, device):
    run = run_of(folder, lambda: Hungry(4, 2))
    whole = functional.cross_entropy(run.model(X), Y).item()
    assert run.summary["train_loss"] == pytest.approx(whole, rel=1e-5)


def too_large_a_batch_names_the_setting(folder, device):
    model = "model._target_=device_habits.hungry"
    words = (model, "~model.hidden", "optimizer=sgd", "optimizer.batch_size=32", "passes=0.1")
    with pytest.raises(UserError, match="chunk_size=16"):
        train(folder / "whole", *words)
    assert train(folder / "parts", *words, "chunk_size=16")["status"] == "finished"


def hungry(input_shape, num_classes):
    return nn.Sequential(nn.Flatten(), Hungry(int(np.prod(input_shape)), num_classes))


def the_callers_switches_and_the_solvers(folder, device):
    random = np.random.default_rng(0)
    inputs = random.normal(3, size=(2000, 80)).astype(np.float32)
    labels = (inputs[:, :6] + random.gumbel(size=(2000, 6))).argmax(1)

    def fits():
        estimators = [LogisticRegression(device=d).fit(inputs, labels) for d in (None, device)]
        torch.manual_seed(0)
        layer = nn.Linear(80, 6, device="cpu").to(device)
        x, y = (torch.from_numpy(each).to(device) for each in (inputs, labels))
        losses = partial(functional.cross_entropy, reduction="none")
        minimize(layer, lambda i: losses(layer(x[i]), y[i]), 2000, weight_decay=1e-3)
        return [*(each.coef_ for each in estimators), layer.weight.detach().cpu().numpy()]

    usual = fits()
    torch.set_float32_matmul_precision("high")
    try:
        with torch.device(device):
            np.testing.assert_allclose(fits(), usual, atol=1e-5)
    finally:
        torch.set_float32_matmul_precision("highest")


ON_ANY = [a_model_and_a_loss_on_either_device]
ON_CUDA = [
    *ON_ANY,
    a_function_with_a_weight_on_the_gpu,
    an_optimizer_that_needs_a_gpu,
    a_layer_that_needs_a_gpu,
    an_expanded_tensor_in_a_batch,
    measuring_fits_where_training_fits,
    too_large_a_batch_names_the_setting,
    the_callers_switches_and_the_solvers,
    too_few_scores_or_tokens,
    nan_in_binary_cross_entropy,
]
