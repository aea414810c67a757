import re
import runpy
from functools import partial

import pytest
import pytorch_lightning as pl
import torch
from torch.utils.data import TensorDataset

from helpers import ROOT

pytestmark = pytest.mark.filterwarnings(
    "ignore::UserWarning", "ignore::FutureWarning", "error::snvrg.LoopWarning"
)


HOSTS = [f"hosts {host}" for host in ("automatic", "fabric", "accelerate", "skorch", "compiled")]


@pytest.mark.parametrize("command", ["plain_loop", "lightning_module", "lightning_by_hand", *HOSTS])
def test_the_example_learns(command, capsys, tmp_path, monkeypatch):
    if "compiled" in command and torch.__version__ < "2.1":
        pytest.skip("this torch cannot compile under Python 3.11")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", command.split())
    monkeypatch.setattr(torch, "compile", partial(torch.compile, backend="eager"))  # no compiler
    runpy.run_path(str(ROOT / "examples" / f"{command.split()[0]}.py"), run_name="__main__")
    cost, error = re.search(
        r"(\d+) gradient evaluations, training error (\S+)", capsys.readouterr().out
    ).groups()
    assert int(cost) == 4 * 8 * 1024
    assert float(error) < 0.1


def test_the_lightning_example_resumes_in_the_middle_of_a_loop(tmp_path):
    classifier = runpy.run_path(str(ROOT / "examples" / "lightning_by_hand.py"))["Classifier"]
    dataset = TensorDataset(torch.randn(300, 64), torch.randint(10, (300,)))

    def fit(steps, checkpoint=None):
        torch.manual_seed(0)
        module = classifier(dataset)
        trainer = pl.Trainer(
            max_steps=steps, accelerator="cpu", logger=False, enable_checkpointing=False
        )
        trainer.fit(module, ckpt_path=checkpoint)
        trainer.save_checkpoint(tmp_path / f"{steps}.ckpt")
        return module.model[0].weight

    fit(7)
    assert torch.equal(fit(50, tmp_path / "7.ckpt"), fit(50))
