"""The path that a GPU takes: on the stand-in device, and on a real GPU if there is one."""

import json
import os
import subprocess
import sys

import device_habits
import pytest
import torch

from helpers import ROOT, train, warm_python

pytestmark = pytest.mark.xdist_group("device")
VISIBLE_GPUS = os.environ.get("CUDA_VISIBLE_DEVICES")  # before conftest.py hides them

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
if torch.__version__ < "2.9":
    del CASES["muon"]


def python(*arguments, **options):
    environment = {**os.environ, "CUDA_VISIBLE_DEVICES": VISIBLE_GPUS}
    environment = {name: value for name, value in environment.items() if value is not None}
    program = warm_python() if "standin" in arguments else sys.executable
    return subprocess.run([program, *arguments], env=environment, text=True, **options)


def run_on(device, folder):
    program = ROOT / "tests" / "on_device.py"
    python(program, device, folder, input=json.dumps(CASES), check=True, timeout=900)
    return json.loads((folder / "results.json").read_text())


@pytest.fixture(scope="module")
def standin(tmp_path_factory):
    if torch.__version__ < "2.10":
        pytest.skip("the stand-in needs a newer torch")
    return run_on("standin", tmp_path_factory.mktemp("standin"))


@pytest.fixture(scope="module")
def cuda(tmp_path_factory):
    """A GPU that this torch cannot drive is counted too, so it fails the tests."""
    if python("-c", "import sys, torch; sys.exit(torch.cuda.device_count())").returncode == 0:
        pytest.skip("there is no GPU")
    return run_on("cuda", tmp_path_factory.mktemp("cuda"))


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("device", ["standin", "cuda"])
def test_it_trains_and_resumes_on_the_device_as_on_the_host(request, tmp_path, device, case):
    result = request.getfixturevalue(device)[case]
    assert "error" not in result, result["error"]
    whole = result["whole"]
    assert whole["device"] == device
    assert "check_error" not in whole
    assert result["pieces"]["weights_sha256"] == whole["weights_sha256"]
    on_the_host = train(tmp_path, *CASES[case])
    assert whole["train_loss"] == pytest.approx(on_the_host["train_loss"], rel=1e-3)
    if case.endswith("neon"):
        assert whole["escapes"] == on_the_host["escapes"] > 0
    elif device == "standin" and case not in ("auto", "lbfgs", "saga"):  # they decide on the host
        assert result["waits"] == (whole["step"] if case == "storm" else 0)


@pytest.mark.parametrize(
    ("device", "habit"),
    [
        *(("standin", habit.__name__) for habit in device_habits.ON_ANY),
        *(("cuda", habit.__name__) for habit in device_habits.ON_CUDA),
    ],
)
def test_the_usual_habits_work(request, device, habit):
    failure = request.getfixturevalue(device)[habit]
    assert failure is None, failure


def test_the_generator_is_set_before_each_of_a_steps_two_evaluations(standin):
    """cuDNN's RNNs seed their own dropout from it only after it has been set."""
    assert standin["generator"] == ["evaluate", *["get", "set", "evaluate", "set", "evaluate"] * 2]


def test_a_recurrent_layer_has_the_same_dropout_at_both_points(cuda):
    for first, there, here, next_there, next_here in cuda["dropout"]:
        assert first != there == here != next_there == next_here


@pytest.mark.parametrize("device", ["standin", "cuda"])
def test_an_estimator_fits_on_the_device_as_on_the_host(request, device):
    differences = request.getfixturevalue(device)["estimators"]
    assert len(differences) == 8
    assert max(differences) < 1e-3
