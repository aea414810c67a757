"""Variables are stored as references, secrets stay out of what is shared, and names stay text."""

import json
import shlex
from pathlib import Path

import pytest
import torch
import yaml

import snvrg
from snvrg import masking
from snvrg.analysis.report import Report
from snvrg.errors import UserError
from snvrg.sweeps.job import folder_of

from helpers import config_of, resume, train, weights_of

TOKEN, RENEWED = "hf_FAKE0123456789", "hf_FAKE9876543210"
GATED = ("~model.hidden", "model._target_=user_models.gated", "model.token=${oc.env:HUB_TOKEN}")
QUICK = ("optimizer=gd", "epochs=1", "dataset.train_size=100")


@pytest.fixture(autouse=True)
def variables(monkeypatch):
    monkeypatch.setenv("HUB_TOKEN", TOKEN)
    monkeypatch.setattr(masking, "_secrets", {})
    monkeypatch.setattr(masking, "_variables", {})


def holding(text, folder):
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {path.name for path in files if text.encode() in bytes(path) + path.read_bytes()}


def test_a_token_is_stored_nowhere_and_may_be_renewed(tmp_path, monkeypatch):
    run, whole = tmp_path / "run", tmp_path / "whole"
    url = "model.extra=['https://${model.token}@host']"
    kept = "trainer.callbacks._target_=pytorch_lightning.callbacks.ModelCheckpoint"
    train(run, *GATED, url, kept, *QUICK)
    model = yaml.safe_load((run / "config.yaml").read_text())["model"]
    assert model["token"] == "${oc.env:HUB_TOKEN}"
    assert model["extra"] == ["https://${oc.env:HUB_TOKEN}@host"]
    assert not holding(TOKEN, run)

    monkeypatch.delenv("HUB_TOKEN")
    for call in (lambda: resume(run), lambda: snvrg.load_run(run, trust=True).model):
        with pytest.raises(UserError, match="HUB_TOKEN is not set"):
            call()
    monkeypatch.setenv("HUB_TOKEN", RENEWED)
    resume(run, "epochs=2")
    train(whole, *GATED, *QUICK, "epochs=2")
    assert torch.equal(weights_of(run), weights_of(whole))
    assert snvrg.load_run(run, trust=True).model.given[1] == [f"https://{RENEWED}@host"]
    assert snvrg.RunModule.load_from_checkpoint(run / "checkpoints" / "last.ckpt", trust=True)
    assert not holding(RENEWED, run)


def test_an_error_quotes_the_reference(tmp_path, monkeypatch):
    monkeypatch.setenv("HUB_TOKEN", "FAKE-and-wrong")
    with pytest.raises(UserError, match=r"\$\{oc.env:HUB_TOKEN\} is not accepted"):
        train(tmp_path, *GATED, *QUICK)


def test_a_variable_that_decides_the_result_may_not_change(tmp_path, monkeypatch):
    given = ("model.size=${oc.env:SIZE}", "optimizer.lr='${oc.decode:${oc.env:LR}}'")

    def job(**variables):
        for name, value in variables.items():
            monkeypatch.setenv(name, value)
        return folder_of(config_of(*GATED, *given, *QUICK), given, tmp_path)

    first = job(SIZE="small", LR="0.1")
    train(first, *GATED, *given, *QUICK)
    assert job(HUB_TOKEN=RENEWED) == first != job(LR="0.2")
    resume(first, "epochs=2")
    assert snvrg.load_run(first).config["optimizer"]["lr"] == 0.1

    second = job(SIZE="large", LR="0.1")
    for again in ((), given[:1]):
        with pytest.raises(UserError, match="SIZE had another value"):
            resume(first, "epochs=3", *again)
    train(second, *GATED, *given, *QUICK)
    assert len(Report([tmp_path]).problems) == 2


def test_a_path_from_a_variable_may_move(tmp_path, monkeypatch):
    rows = "".join(f"Alice{n},{n % 7}.5,{('sick', 'healthy')[n % 2]}\n" for n in range(60))
    for place in ("here", "there"):
        (tmp_path / place).mkdir()
        (tmp_path / place / "t.csv").write_text(f"patient,x,diagnosis\n{rows}")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("DATA", "here")
    table = ("dataset=table", "dataset.path=${oc.env:DATA}/t.csv", "dataset.categorical=one_hot")
    train("run", *table, "dataset.categorical_columns=[patient]", *QUICK[:2], "wandb.mode=offline")
    for cell in ("Alice", "healthy", "diagnosis"):
        assert not holding(cell, "run/wandb")

    monkeypatch.chdir("run")
    monkeypatch.setenv("DATA", "there")
    (tmp_path / "here" / "t.csv").unlink()
    assert resume(".", "epochs=2", "wandb.mode=disabled")["epoch"] == 2
    monkeypatch.delenv("DATA")
    assert len(snvrg.load_run(".").predict(tmp_path / "there" / "t.csv")) == 60
    assert resume(".", "epochs=3", f"dataset.path={tmp_path}/there/t.csv")["epoch"] == 3
    assert "environment" not in snvrg.load_run(".").config


def test_a_tuning_shares_no_secret(cli, tmp_path, monkeypatch):
    monkeypatch.setenv("WHERE", "matrices")
    typed = "model.extra={api_key:FAKE-typed-key,url:'https://me:FAKE-login@host'}"
    grid = "sweep.grids.gd={lr:[0.1],weight_decay_on:['${oc.env:WHERE}']}"
    tuning = ("sweep=fair", grid, "sweep.seeds=[1]", "output_dir=sweep")
    status, printed = cli(*tuning, *GATED, typed, *QUICK)
    assert status == 0, printed
    assert "FAKE" not in printed
    assert not holding(TOKEN, "sweep")
    assert not holding("matrices", "sweep")
    masking._secrets.clear()  # as in a later snvrg-report
    Report([tmp_path / "sweep"]).write(tmp_path / "later")
    assert not holding("FAKE", "sweep/report") | holding("FAKE", "later")
    (record,) = json.loads(Path("sweep/tuning.json").read_text())
    again = config_of(*(w for w in shlex.split(record["command"]) if "=" in w and "hydra" not in w))
    assert (again["model"]["token"], again["optimizer"]["weight_decay_on"]) == (TOKEN, "matrices")


def test_secrets_stay_out_of_wandb_and_of_folders_names(cli):
    typed = f"model.extra.password={RENEWED}"
    assert cli("-m", *GATED, typed, *QUICK, "wandb.mode=offline")[0] == 0
    assert holding(RENEWED, "outputs") == {"config.yaml", "last.ckpt"}
    assert not holding(TOKEN, "outputs")


@pytest.mark.parametrize(
    ("name", "secret"),
    [
        *((name, True) for name in ("HF_TOKEN", "PGPASSWORD", "a.apiKey", "a.credentials.user")),
        *((name, False) for name in ("tokens", "a.pad_token", "a.tokenizer", "a.label_key", "PWD")),
    ],
)
def test_secrets_are_known_by_their_names(name, secret):
    assert masking.is_secret(name) == secret


def test_names_stay_text_on_the_command_line(tmp_path):
    name = "${oc.env:HUB_TOKEN}"
    config = config_of(f"optimizer.name={name}", f"dataset.ignore=[{name},'a${{b']")
    assert (config["optimizer"]["name"], config["dataset"]["ignore"]) == (name, [name, "a${b"])
    nested = rf"model.extra={{_target_:builtins.dict,column:'\{name}'}}"
    train(tmp_path, *GATED, nested, *QUICK)
    assert snvrg.load_run(tmp_path, trust=True).model.given[1] == {"column": name}


class Labelled(torch.optim.SGD):
    def __init__(self, params, lr=0.1, label="", api_key=""):
        assert (label, api_key) == ("é\\${a} '\"", TOKEN)
        super().__init__(params, lr)


def test_names_and_grids_stay_text_in_a_comparison(tmp_path):
    x, names = torch.randn(200, 2), ["${oc.env:HUB_TOKEN}", "a${b"]
    found = snvrg.compare(
        lambda: torch.nn.Linear(2, 2),
        torch.utils.data.TensorDataset(x, (x[:, 0] > 0).long()),
        dict.fromkeys(names, Labelled),
        passes=1,
        seeds=[1],
        grids={name: {"lr": [0.1], "label": ["é\\${a} '\""]} for name in names},
        settings={"optimizer.batch_size": 60, "optimizer.api_key": names[0]},
        output_dir=tmp_path / "${x}",
    )
    assert [found.runs[name][0].config["optimizer"]["name"] for name in names] == names
    assert not holding(TOKEN, tmp_path)
