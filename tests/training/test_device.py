"""The path that a GPU takes, on the stand-in device. No real GPU is involved."""

import json
import subprocess
import sys

import pytest
import torch

from helpers import ROOT, train

pytestmark = [
    pytest.mark.skipif(torch.__version__ < "2.10", reason="the stand-in needs a newer torch"),
    pytest.mark.xdist_group("device"),
]

SENSING = ["dataset=matrix_sensing", "dataset.dim=4", "log_every=1000", "passes=100"]
THEORY = [f"optimizer.{key}=0.5" for key in ("smoothness", "variance", "gap", "tolerance")]
SMALL = ["dataset.train_size=512", "passes=1.3", "log_every=2", "model.hidden=[4]"]
CASES = {
    **{path.stem: [f"optimizer={path.stem}", *SMALL] for path in ROOT.glob("conf/optimizer/*")},
    "snvrg_theory": ["optimizer=snvrg_theory", *THEORY, "dataset=least_squares", "passes=3"],
    "snvrg_adam_late": [
        *("optimizer=snvrg_adam_late", "optimizer.batch_size=256", "optimizer.plain_passes=0.2"),
        *SMALL,
    ],
    "auto": ["optimizer=auto", *SMALL, "passes=4", "trainer.precision=64"],
    "lbfgs": ["optimizer=lbfgs", "optimizer.precondition=true", "passes=4", "model=logistic"],
    "saga": ["optimizer=saga", "model=logistic", "passes=3"],
    "snvrg_neon": ["optimizer=snvrg_neon", *SENSING],
    "scsg_neon": ["optimizer=scsg_neon", "optimizer.search=oja", *SENSING],
    "estimated": ["optimizer=snvrg_adam", "optimizer.coefficient=estimated", *SMALL],
    "own data, loss and optimizer": [
        "dataset=points",
        "dataset.form=value",
        "loss=huber",
        "optimizer=rmsprop",
        "optimizer.nested=true",
        "passes=2",
    ],
    "clipped": ["trainer.gradient_clip_val=0.1", *SMALL],
    "resnet": [
        "model=resnet",
        "model.width=2",
        "augment.shift=1",
        "augment.flip=true",
        "passes=0.3",
    ],
    "measured": [
        "diagnose=true",
        "check=true",
        "dataset=least_squares",
        "dataset.dim=2",
        "dataset.samples=256",
        "passes=1.5",
    ],
}


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("device")
    program = [sys.executable, ROOT / "tests" / "stand_in_device.py", folder]
    subprocess.run(program, input=json.dumps(CASES), text=True, check=True, timeout=900)
    return json.loads((folder / "results.json").read_text())


@pytest.mark.parametrize("case", CASES)
def test_it_trains_and_resumes_on_the_device_and_waits_as_documented(results, tmp_path, case):
    result = results[case]
    assert "error" not in result, result["error"]
    whole = result["whole"]
    assert whole["device"] == "standin"
    assert "check_error" not in whole
    assert result["pieces"]["weights_sha256"] == whole["weights_sha256"]
    on_the_host = train(tmp_path, *CASES[case])
    assert whole["train_loss"] == pytest.approx(on_the_host["train_loss"], rel=1e-3)
    if case.endswith("neon"):
        assert whole["escapes"] == on_the_host["escapes"] > 0
    elif case not in ("auto", "lbfgs", "saga"):  # they decide on the host, at every step
        assert result["waits"] == (whole["step"] if case == "storm" else 0)
