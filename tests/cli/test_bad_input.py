import subprocess
import sys

import pytest
from hydra.core.global_hydra import GlobalHydra

from snvrg.cli.train import main

from helpers import ROOT, settings_of

OWN = "model=linear model._target_="


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            "optimizer.batch_size=100",
            "optimizer.batch_size=100 is not divisible by ratio^levels = 16. Use 96 or 112",
        ),
        ("optimizer.batch_size=4096", "only 1,294 samples"),
        ("optimizer=adam optimizer.batch_size=4096", "only 1,294 samples"),
        (
            "optimizer.batch_sizes=[8,4] optimizer.loop_lengths=[2,2]",
            "optimizer.loop_lengths=[2, 2] does not fit",
        ),
        ("optimizer.batch_sizes=[]", "optimizer.batch_sizes=[]"),
        ("optimizer.levels=1000000000", "optimizer.levels="),
        ("optimizer.lr=-1", "optimizer.lr=-1 is not valid"),
        ("optimizer.lr=nan", "optimizer.lr=nan"),
        ("optimizer.lr=fast", "optimizer.lr=fast"),
        ("optimizer.lr=null", "optimizer.lr needs a value"),
        ("optimizer.lr=0.1,0.2", "Add -m"),
        ("optimizer.ration=2", "Did you mean optimizer.ratio?"),
        ("optimizer=adamx", "optimizer=adamx is not a choice. There are: adam,"),
        ("optimizer=snvrg_theory", "optimizer.smoothness"),
        ("optimizer._target_=torch.optim.SGD", "optimizer.ratio is not a setting"),
        ("decay._target_=torch.optim.SGD", "must be a subclass"),
        ("decay=0.1", "decay=0.1 is not a choice"),
        ("decay=null", "decay=null is not a choice"),
        ("~dataset", "dataset"),
        ("epoch=3", "Did you mean epochs?"),
        ("lr=0.1", "Did you mean optimizer.lr?"),
        ("+colour=red", "colour is not a setting"),
        ("epochs", "epochs cannot be parsed"),
        ("epochs=1 passes=1", "one budget"),
        ("epochs=-1", "epochs=-1"),
        ("seed=1.5", "seed=1.5"),
        ("seed.x=1", "seed"),
        ("seed=${nothing}", "seed"),
        ("wandb=off", "wandb"),
        ("wandb.mode=on", "wandb.mode=on"),
        ("wandb.mode=online", "wandb login"),
        ("trainer.precision=16-mixed", "loss scaler"),
        (
            "optimizer=snvrg_neon optimizer.search=neon2 trainer.precision=bf16-mixed",
            "optimizer.search=oja",
        ),
        ("trainer.max_epochs=3", "epochs="),
        ("trainer.accelerator=cuda", "no such GPU"),
        ("trainer.num_nodes=2", "torchrun"),
        ("trainer.callbacks=[3]", "trainer.callbacks"),
        ("model=lenet", "at least 16×16"),
        ("model.hidden=7", "list of layer sizes"),
        ("model.width=7", "model.width is not a setting"),
        (f"{OWN}no.such.Model", "cannot be imported"),
        (f"{OWN}torch.nn.Flatten", "gives (2, 64), not (2, 10)"),
        (f"{OWN}torch.nn.Linear", "in_features"),
        (f"{OWN}collections.Counter", "must be an nn.Module"),
        (f"{OWN}user_models.batch_norm_1d optimizer.batch_size=16", "batch of one sample"),
        ("model=resnet parallel=gradients", "has buffers"),
        (
            f"{OWN}user_models.Convolutional model.quirk=dropout parallel=gradients",
            "random numbers",
        ),
        (
            f"{OWN}user_models.Convolutional model.quirk=python_random parallel=gradients",
            "random numbers",
        ),
        (f"{OWN}user_models.Convolutional model.quirk=remembers parallel=gradients", "attributes"),
        ("dataset=table", "dataset.path needs a value"),
        ("dataset=table dataset.path=nowhere.csv", "nowhere.csv cannot be opened"),
        ("dataset=mnist dataset.download=false", "Put train-images-idx3-ubyte"),
        ("dataset=matrix_sensing dataset.dim=0", "dataset.dim=0"),
        ("dataset=matrix_sensing dataset.dim=100000", "limit of 8 GiB"),
        ("dataset=matrix_sensing dataset.stream=true", "grad_evals="),
        ("dataset=least_squares augment.flip=true", "needs images"),
        ("dataset=least_squares stop_at.val_error=0.1", "stop_at.val_error"),
        ("stop_at.test_error=0.1", "stop_at"),
        ("resume=nowhere", "Give the folder of a run"),
        ("-m optimizer=sgd,sdg", "optimizer=sdg is not a choice"),
        ("sweep=paper_grid optimizer=gd", "no grid for optimizer=gd"),
        ("sweep=fair sweep.select_by=test_error", "sweep.select_by=test_error"),
        ("sweep=logistic optimizer=sgd,adam sweep.grids.sgd.lr=[0.1]", "unequal numbers of trials"),
        ("sweep=fair seed=1", "cannot be among sweep.seeds"),
        ("--config-dir nowhere", "nowhere"),
    ],
)
def test_a_wrong_setting_is_refused_in_one_line(tmp_path, monkeypatch, capsys, arguments, message):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["snvrg-train", *arguments.split()])
    monkeypatch.setattr(sys, "path", list(sys.path))
    with pytest.raises(SystemExit) as stopped:
        main()
    GlobalHydra.instance().clear()
    (line,) = capsys.readouterr().err.splitlines()
    assert stopped.value.code == 2
    assert message in line
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("argument", ["--help", "optimizer.batch_size=100", "trainer.precision=16"])
def test_help_and_refusals_do_not_wait_for_torch(argument):
    command = [sys.executable, "-X", "importtime", str(ROOT / "train.py"), argument]
    imported = {
        line.rpartition("|")[2].strip()
        for line in subprocess.run(command, capture_output=True, text=True).stderr.splitlines()
    }
    assert "hydra" in imported
    assert not imported & {"torch", "pytorch_lightning", "wandb", "pandas", "sklearn"}


@pytest.mark.parametrize(
    "name", ["a=b, c", "é (1)", "007", "it's", "${oc.env:HOME}", "back\\slash\\", "[x]"]
)
def test_a_name_stays_text(name):
    assert settings_of(f"wandb.name={name}").wandb.name == name
