"""A stranger's run calls only our own parts, unless the caller trusts it."""

import shutil

import pytest
import torch
import yaml

import snvrg
from snvrg.analysis.report import Report
from snvrg.errors import UserError

from helpers import checkpoint_of, resume, train

MLP = {"name": "mlp", "_target_": "snvrg.models.mlp.MLP"}
MAKES_A_FOLDER = {"_target_": "os.makedirs", "_args_": ["marker"]}


@pytest.fixture(scope="module")
def honest(tmp_path_factory):
    folder = tmp_path_factory.mktemp("honest")
    train(folder, "optimizer=gd", "epochs=1")
    return folder


@pytest.fixture
def forge(honest, tmp_path, monkeypatch):
    """Gives a copy of the run, whose checkpoint has these sections."""
    monkeypatch.chdir(tmp_path)

    def forged(**sections):
        folder, saved = shutil.copytree(honest, tmp_path / "run"), checkpoint_of(honest)
        saved["config"] |= sections
        saved["hyper_parameters"] |= {"config": saved["config"], "trust": True}
        torch.save(saved, folder / "checkpoints" / "last.ckpt")
        return folder

    return forged


@pytest.mark.parametrize(
    "model",
    [
        {"name": "mlp", **MAKES_A_FOLDER},
        {**MLP, "hidden": [MAKES_A_FOLDER]},
        {**MLP, "_args_": [MAKES_A_FOLDER]},
        {"name": "mlp", "_target_": "snvrg.runs.folder.os.makedirs", "_args_": ["marker"]},
    ],
)
def test_a_forged_checkpoint_calls_nothing(forge, tmp_path, model):
    folder = forge(model=model)
    run = snvrg.load_run(folder)
    assert len(run.metrics) == len(Report([folder]).runs[0].metrics) == 2
    with pytest.raises(UserError, match=r"os\.makedirs.*load_run\(\.\.\., trust=True"):
        run.predict([[0] * 64])
    with pytest.raises(UserError, match=r"os\.makedirs.*trust=True"):
        snvrg.RunModule.load_from_checkpoint(folder / "checkpoints" / "last.ckpt")
    with pytest.raises(UserError, match=r"os\.makedirs.*config.yaml does not show"):
        resume(folder, "epochs=2")
    assert not (tmp_path / "marker").exists()


def test_a_resume_refuses_a_hidden_callback_with_or_without_its_settings(forge, honest, tmp_path):
    folder = forge(trainer=checkpoint_of(honest)["config"]["trainer"] | {"logger": MAKES_A_FOLDER})
    for _ in range(2):
        with pytest.raises(UserError, match=r"trainer\.logger\._target_='os\.makedirs'"):
            resume(folder, "epochs=2")
        (folder / "config.yaml").unlink(missing_ok=True)
    assert resume(folder, "epochs=2", "trainer.logger=null")["epoch"] == 2
    assert not (tmp_path / "marker").exists()


def test_the_dataset_of_a_config_is_not_called_either(forge, tmp_path):
    folder = forge()
    saved = checkpoint_of(folder) | {"description": None}
    torch.save(saved, folder / "checkpoints" / "last.ckpt")
    config = saved["config"] | {"dataset": {"name": "digits", **MAKES_A_FOLDER}}
    (folder / "config.yaml").write_text(yaml.safe_dump(config))
    with pytest.raises(UserError, match=r"^This run would call.*dataset\._target_='os\.makedirs'"):
        snvrg.load_run(folder).predict([[0] * 64])
    assert not (tmp_path / "marker").exists()


def test_a_model_that_the_caller_gives_replaces_the_runs(forge, honest):
    model = snvrg.load_run(honest).model
    folder = forge(model={"name": "mlp", "_target_": "os.makedirs"})
    assert snvrg.load_run(folder, model=lambda: model).model is model
