"""There is no GPU in the tests, so torch's answers about one are supplied here."""

from contextlib import ExitStack

import pytest
import torch

from snvrg.errors import UserError
from snvrg.sweeps.job import claim_slot
from snvrg.training import trainer as fit
from snvrg.training.launch.hardware import choose_accelerator, choose_devices, supports
from snvrg.training.settings import TrainerOptions

CURRENT = ["sm_75", "sm_80", "sm_90", "sm_100a", "compute_120"]


@pytest.mark.parametrize(
    ("capability", "expected"),
    [((3, 7), False), ((7, 0), False), ((8, 6), True), ((11, 0), False), ((13, 0), True)],
)
def test_which_gpus_a_build_supports(capability, expected):
    assert supports(CURRENT, capability) == expected


@pytest.fixture
def gpu(monkeypatch):
    def install(capability, driver_works=True):
        answers = {
            "is_available": driver_works,
            "device_count": 1,
            "get_device_capability": capability,
            "get_device_name": "Tesla K80",
            "get_arch_list": CURRENT,
        }
        for name, answer in answers.items():
            monkeypatch.setattr(torch.cuda, name, lambda *_, answer=answer: answer)
        monkeypatch.setattr(torch.version, "cuda", "13.0")

    return install


def test_a_gpu_is_used_when_there_is_one(gpu):
    gpu((8, 6))
    assert choose_accelerator(TrainerOptions(), torch.float32) == "cuda"
    with pytest.raises(UserError, match="only 1 GPUs"):
        choose_accelerator(TrainerOptions(devices=2), torch.float32)


@pytest.mark.parametrize("driver_works", [True, False])
def test_a_k80_is_sent_to_the_p2_image(gpu, driver_works):
    gpu((3, 7), driver_works)
    with pytest.raises(UserError, match="VARIANT=p2"):
        choose_accelerator(TrainerOptions(), torch.float32)
    assert choose_accelerator(TrainerOptions(accelerator="cpu"), torch.float32) == "cpu"


@pytest.mark.parametrize(
    ("devices", "expected"),
    [(1, [[0], [1], [2], [3], [0]]), (2, [[0, 1], [2, 3], [0, 1]]), ([3], [[3], [3]])],
)
def test_jobs_side_by_side_share_out_the_gpus(monkeypatch, tmp_path, devices, expected):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    with ExitStack() as jobs:
        slots = [jobs.enter_context(claim_slot(tmp_path)) for _ in expected]
        options = TrainerOptions(devices=devices)
        assert [choose_devices(options, "cuda", slot) for slot in slots] == expected


def test_a_job_of_a_sweep_takes_the_slot_that_is_free(cli, tmp_path, monkeypatch):
    slots = []
    monkeypatch.setattr(fit, "choose_devices", lambda _, __, slot: slots.append(slot) or 1)
    with claim_slot(tmp_path / "out"):
        cli("-m", "seed=0,1", "epochs=0", "output_dir=out")
    cli("-m", "seed=2", "epochs=0", "output_dir=out")
    assert slots == [1, 1, 0]
