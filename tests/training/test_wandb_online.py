"""The real W&B client against a stand-in server, with a home and a key of the test's own."""

import shlex
import signal
import subprocess
import sys

import pytest
import yaml

from snvrg.cli import dashboard
from snvrg.errors import UserError
from snvrg.training.recording import wandb_client
from snvrg.training.recording.tracking import Tracker
from snvrg.training.settings import WandbOptions

from helpers import ROOT, finish, resume, rows, start, summary_of, train, wait_until, warm_python
from wandb_server import KEY, Server

AUTO = ("wandb.mode=auto", "epochs=1")


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("HOME", "WANDB_CONFIG_DIR", "WANDB_CACHE_DIR", "WANDB_DATA_DIR"):
        (tmp_path / name).mkdir()
        monkeypatch.setenv(name, str(tmp_path / name))
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    monkeypatch.setattr(Tracker, "_down_until", 0.0)
    with Server() as server:
        monkeypatch.setenv("WANDB_BASE_URL", server.url)
        monkeypatch.setenv("WANDB_API_KEY", KEY)
        yield server
        server.shutdown()


def wandb(*arguments):
    command = [warm_python(), "-m", "wandb", *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stderr


def assert_has_the_rows(run, folder):
    expected = rows(folder)
    assert [{key: row[key] for key in expected[0]} for row in run.history] == expected
    assert [row["_step"] for row in run.history] == list(range(len(expected)))


def upload_as_advised(printed):
    program, *arguments = shlex.split(printed.rpartition("To upload: ")[2].splitlines()[0])
    assert program == "wandb"
    wandb(*arguments)


def test_after_wandb_login_a_run_and_its_resume_are_online(server, tmp_path, monkeypatch, capsys):
    wandb("login", "--host", server.url, KEY)
    monkeypatch.delenv("WANDB_API_KEY")
    monkeypatch.delenv("WANDB_BASE_URL")
    with wandb_client.session(WandbOptions(mode="offline")):
        assert wandb_client.client_settings().base_url == server.url  # before anything is sent
    train(tmp_path / "run", *AUTO)
    summary = resume(tmp_path / "run", "epochs=2")
    assert list(server.runs) == [("me", "snvrg", summary["wandb_id"])]
    assert_has_the_rows(server.run, tmp_path / "run")
    assert (server.run.exit_code, server.run.summary["status"]) == (0, "finished")
    assert f"/me/snvrg/runs/{summary['wandb_id']}" in capsys.readouterr().out
    # In W&B's encoding, 1 is a metric's name, 2 a glob, and 5 the x axis's position from 1.
    metrics = server.run.config["_wandb"]["m"]
    axes = {m.get("1") or m["2"]: metrics[m["5"] - 1]["1"] for m in metrics if "5" in m}
    assert {axes.get(name) or axes["*"] for name in ("epoch", "train_loss")} == {"grad_evals"}


@pytest.mark.parametrize("host", ["default", "api.wandb.ai"], ids=["this client", "an older one"])
def test_a_login_at_the_public_service_is_recognised(tmp_path, monkeypatch, host):
    """This only asks for the mode, which sends nothing."""
    from wandb import Settings

    host = Settings().base_url.partition("//")[2] if host == "default" else host
    (tmp_path / "netrc").write_text(f"machine {host} login user password {KEY}")
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    with wandb_client.session(WandbOptions()) as options:
        assert options.mode == "online"


def test_asking_for_the_mode_sends_nothing(server, monkeypatch):
    with wandb_client.session(WandbOptions()) as options:
        assert options.mode == "online"
    monkeypatch.delenv("WANDB_API_KEY")
    with wandb_client.session(WandbOptions()) as options:
        assert options.mode == "offline"
    monkeypatch.setenv("WANDB_MODE", "of")
    with pytest.raises(UserError, match="mode"), wandb_client.session(WandbOptions()):
        pass
    assert not server.requests


@pytest.mark.parametrize("mode", ["offline", "disabled"])
@pytest.mark.parametrize("way", ["command", "variable"])
def test_opting_out_is_honoured(server, tmp_path, monkeypatch, way, mode):
    if way == "command":
        wandb(mode)
    else:
        monkeypatch.setenv("WANDB_MODE", mode)
    train(tmp_path / "run", *AUTO)
    assert not server.requests
    assert any(tmp_path.glob("run/wandb/offline-*")) == (mode == "offline")


def test_variables_apply_unless_a_key_is_set_and_a_resume_stays_put(server, tmp_path, monkeypatch):
    variables = {"PROJECT": "p", "ENTITY": "e", "NAME": "n", "TAGS": "a,b", "RUN_GROUP": "g"}
    own = ("project=snvrg", "entity=team", "name=mine", "tags=[]", "group=ours")
    with monkeypatch.context() as patch:
        for name, value in variables.items():
            patch.setenv(f"WANDB_{name}", value)
        train(tmp_path / "first", *AUTO)
        train(tmp_path / "second", *AUTO, *(f"wandb.{each}" for each in own))
    resume(tmp_path / "first", "epochs=2")
    found = [
        [
            *key[:2],
            *(run.settings.get(name) or None for name in ("displayName", "tags", "groupName")),
        ]
        for key, run in server.runs.items()
    ]
    assert found == [["e", "p", "n", ["a", "b"], "g"], ["team", "snvrg", "mine", None, "ours"]]


def test_syncing_a_resumed_offline_run_keeps_its_whole_history(server, tmp_path):
    train(tmp_path / "run", "wandb.mode=offline", "epochs=2")
    resume(tmp_path / "run", "epochs=3")
    wandb("sync", *sorted(tmp_path.glob("run/wandb/offline-run-*")))
    assert_has_the_rows(server.run, tmp_path / "run")


def test_a_diverged_run_has_failed(server, tmp_path):
    train(tmp_path / "run", *AUTO, "dataset=least_squares", "optimizer.lr=1000")
    assert (server.run.exit_code, server.run.summary["status"]) == (1, "diverged")


def test_a_server_that_is_down_delays_one_job_and_the_rest_go_offline(server, tmp_path, capsys):
    server.down = lambda path: True
    train(tmp_path / "first", *AUTO, "wandb.timeout=1")
    train(tmp_path / "second", *AUTO, "wandb.timeout=1")
    out, err = capsys.readouterr()
    assert (err.count("logging offline instead"), out.count("To upload: wandb sync")) == (1, 2)
    server.down = lambda path: False
    wandb("sync", *tmp_path.glob("first/wandb/offline-run-*"))
    assert_has_the_rows(server.run, tmp_path / "first")


@pytest.mark.parametrize("later", ["sync", "resume"])
def test_an_outage_at_the_end_is_bounded_and_loses_nothing(server, tmp_path, capsys, later):
    server.down = lambda path: path.endswith("file_stream")
    assert train(tmp_path / "run", *AUTO, "wandb.timeout=3")["status"] == "finished"
    assert not server.run.history
    server.down = lambda path: False
    if later == "sync":
        upload_as_advised(capsys.readouterr().out)
    else:
        resume(tmp_path / "run", "wandb.timeout=60")
    assert_has_the_rows(server.run, tmp_path / "run")


@pytest.mark.parametrize(("number", "sweep"), [(signal.SIGINT, False), (signal.SIGTERM, True)])
def test_a_signal_ends_the_wait_for_an_upload(server, tmp_path, number, sweep):
    server.down = lambda path: path.endswith("file_stream")
    jobs = ("-m", "seed=0,1") if sweep else ()
    process = start(
        *jobs, *AUTO, "check=false", "wandb.timeout=9999", "output_dir=out", cwd=tmp_path
    )
    wait_until(lambda: any(tmp_path.glob("out/**/summary.json")) and server.refused, process)
    process.send_signal(number)
    result = finish(process)
    (folder,) = (path.parent for path in tmp_path.glob("out/**/metrics.csv"))
    assert result.returncode == (128 + number if sweep else 0)
    assert "Traceback" not in result.stderr
    assert summary_of(folder)["status"] == "finished"
    server.down = lambda path: False
    upload_as_advised(result.stdout)
    assert_has_the_rows(server.run, folder)


def test_the_sweep_file_runs_under_wandb_agent_and_resumes_into_its_run(server, tmp_path):
    wandb("sweep", "--project", "tuning", ROOT / "examples" / "wandb_sweep.yaml")
    sweep = yaml.safe_load(server.sweep)
    chosen = {"optimizer.lr": {"value": 0.05}, "optimizer.batch_size": {"value": 64}}
    assert chosen.keys() == sweep["parameters"].keys()
    program = str(ROOT / sweep["program"])
    server.commands = [{"type": "run", "run_id": "chosen", "program": program, "args": chosen}]
    server.sweep = server.sweep.replace("${interpreter}", warm_python()).replace("cosine", "none")
    wandb("agent", "--count=1", "team/tuning/s")
    (folder,) = tmp_path.glob("outputs/*")
    assert server.run.settings["sweep"] == "s"
    assert server.run.config["optimizer"]["lr"] == 0.05
    assert sweep["metric"]["name"] in server.run.summary
    assert resume(folder, "passes=11")["wandb_id"] == "chosen"
    assert list(server.runs) == [("team", "tuning", "chosen")]
    assert_has_the_rows(server.run, folder)


def test_the_dashboard_needs_a_login_and_is_then_saved_in_the_project(server, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["snvrg-dashboard", "team", "--project", "mine"])
    with monkeypatch.context() as logged_out, pytest.raises(SystemExit):
        logged_out.delenv("WANDB_API_KEY")
        dashboard.main()
    assert "wandb login" in capsys.readouterr().err
    assert not server.requests
    dashboard.main()
    (view,) = server.views
    assert (view["entityName"], view["projectName"]) == ("team", "mine")
    assert "grad_evals_to_target" in view["spec"]
    assert f"Dashboard: {server.url}/team/mine?nw=" in capsys.readouterr().out
