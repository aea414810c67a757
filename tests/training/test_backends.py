"""What oneDNN and cuDNN get wrong or refuse. Without a GPU, a model stands in for cuDNN's rules."""

import subprocess

import pytest
import torch
from torch import nn

from snvrg import Neon2, Objective, Oja, check_stationarity
from snvrg.models.resnet import ResNet
from snvrg.training.checks.hazards import Hazards

import user_models
from helpers import ROOT, rows, train, warm_python

OWN = ("model=linear", "passes=1")


@pytest.mark.parametrize("width", [1, 2, 3, 4, 6, 7, 8, 12, 15, 16])
def test_narrow_resnets_have_the_gradient_of_strided_convolutions_in_float64(width):
    model = ResNet((3, 12, 12), 4, width, dropout=0).to(memory_format=torch.channels_last)
    plain, images = ResNet((3, 12, 12), 4, width, dropout=0), torch.randn(32, 3, 12, 12)
    plain.load_state_dict(model.state_dict())
    for block in list(plain)[3:5]:
        block.shortcut[0].__class__ = nn.Conv2d
    with Hazards() as hazards:
        model(images.contiguous(memory_format=torch.channels_last)).square().mean().backward()
    plain.double()(images.double()).square().mean().backward()
    ours, expected = (torch.cat([p.grad.flatten() for p in m.parameters()]) for m in (model, plain))
    assert not hazards.narrow_convolution
    assert (ours - expected).norm() < 1e-3 * expected.norm()


@pytest.mark.parametrize("form", ["module", "function", "usual_layout"])
def test_narrow_convolutions_of_a_user_train_as_in_float64(tmp_path, capsys, form):
    own = (*OWN, "model._target_=user_models.Strided", f"model.form={form}")
    single = train(tmp_path / "32", *own)
    assert ("without oneDNN" in capsys.readouterr().err) == (form != "usual_layout")
    assert torch.backends.mkldnn.enabled
    double = train(tmp_path / "64", *own, "trainer.precision=64")
    assert single["train_loss"] == pytest.approx(double["train_loss"], rel=1e-5)


@pytest.mark.skipif(
    torch.backends.cpu.get_cpu_capability() == "AVX2" if hasattr(torch.backends, "cpu") else False,
    reason="the tests above have run under AVX2",
)
def test_both_hold_under_avx2(monkeypatch, tmp_path):
    monkeypatch.setenv("ONEDNN_MAX_CPU_ISA", "AVX2")
    tests = [warm_python(), "-m", "pytest", __file__, "-k", "narrow", f"--basetemp={tmp_path}/t"]
    result = subprocess.run(tests, cwd=ROOT, capture_output=True, text=True, timeout=400)
    assert result.returncode == 0, result.stdout + result.stderr
    assert "13 passed" in result.stdout


def tf32():
    return torch.backends.cudnn.allow_tf32, torch.backends.cuda.matmul.allow_tf32


@pytest.mark.parametrize("allowed", [False, True])
def test_tf32_is_off_unless_asked_for(tmp_path, allowed):
    before, asked = tf32(), ["trainer.tf32=true"] if allowed else []
    user_models.Recurrent.tf32.clear()
    train(tmp_path, *OWN, "model._target_=user_models.Recurrent", *asked)
    assert user_models.Recurrent.tf32 == {(allowed, allowed)}
    assert tf32() == before


@pytest.mark.parametrize(
    "measure", [Neon2(1, 0.1, 1).find, Oja(1, 0.1, 1).find, check_stationarity]
)
def test_searches_and_checks_never_use_tf32(measure):
    x, seen = torch.ones(2, requires_grad=True), set()
    torch.set_float32_matmul_precision("high")
    try:
        measure(Objective([x], lambda _: seen.add(tf32()) or x.square().sum(), size=1))
        assert (seen, tf32()) == ({(False, False)}, (True, True))
    finally:
        torch.set_float32_matmul_precision("highest")


def test_a_cudnn_rnn_is_diagnosed_and_checked(tmp_path):
    own = (*OWN, "model._target_=user_models.Recurrent", "dataset.train_size=256")
    summary = train(tmp_path, *own, "diagnose=true", "check=true")
    assert all(row["grad_norm"] > 0 for row in rows(tmp_path))
    assert "min_eigenvalue" in summary
    assert torch.backends.cudnn.enabled
