"""Hydra's features as its users know them: their own files, working directory and logging."""

import codecs

import pytest
import yaml

from helpers import QUIET, command, compose, config_of, summary_of

TEXT = "# @package _global_\nmodel:\n  name: größer\n  _target_: snvrg.models.mlp.MLP\n"


@pytest.mark.parametrize(
    "content",
    [
        codecs.BOM_UTF8 + TEXT.encode(),
        f"---\n{TEXT}".encode(),
        f"%YAML 1.1\n--- {TEXT}...\n".encode(),
        f"# Mine.\n# @author me and you\n{TEXT}".encode(),
        TEXT.replace("\n", "\r\n").encode("utf-16"),
        TEXT.replace("\n", "\r").encode(),
    ],
    ids=["mark", "dashes", "directive", "comments", "utf-16", "carriage returns"],
)
def test_a_yaml_file_is_read_as_editors_save_it(cli, tmp_path, content):
    (tmp_path / "model").mkdir()
    (tmp_path / "model" / "own.yaml").write_bytes(content)
    status, printed = cli("model=own", "epochs=0", "--config-dir", ".")
    assert status == 0
    assert "Training größer on digits" in printed


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (TEXT.encode("cp1252"), ", line 3, is not utf-8 (byte 0xf6). Save it as UTF-8."),
        ("name: a\n".encode("utf-16-be"), " has zero bytes"),
        (b"name: a\n\tdepth: 3\n", " is not valid YAML"),
        (b"name: a\nname: b\n", " is not valid YAML"),
        (b"3\n", " cannot be read as settings"),
    ],
)
def test_an_unreadable_yaml_file_is_named_with_the_cause(cli, tmp_path, content, cause):
    (tmp_path / "model").mkdir()
    (tmp_path / "model" / "own.yaml").write_bytes(content)
    status, printed = cli("model=own", "--config-dir", ".")
    assert status == 2
    assert f"own.yaml{cause}" in printed


@pytest.mark.parametrize(
    ("arguments", "folder"),
    [
        ("hydra.run.dir=out", "out"),
        ("hydra.run.dir=logs output_dir=out", "out"),
        ("-m hydra.sweep.dir=out", "out/table*"),
        ("-m output_dir=out", "out/table*"),
    ],
)
def test_under_chdir_paths_start_where_the_user_is(cli, tmp_path, arguments, folder):
    (tmp_path / "t.csv").write_text("".join(f"{n / 4},{n % 2}\n" for n in range(10, 60)))
    table = ("dataset=table", "dataset.path=t.csv", "optimizer=gd", "epochs=1")
    assert cli(*arguments.split(), *table, "hydra.job.chdir=true")[0] == 0
    (found,) = tmp_path.rglob("summary.json")
    assert [found.parent] == list(tmp_path.glob(folder))
    if folder == "out":
        assert cli("resume=out", "epochs=2", "hydra.run.dir=logs", "hydra.job.chdir=true")[0] == 0
        assert summary_of(found.parent)["epoch"] == 2


def test_other_libraries_stay_off_the_terminal(tmp_path):
    sweep = ("sweep=figure7", "dataset=digits", "optimizer=gd", "epochs=1")
    result = command(
        *QUIET, *sweep, cwd=tmp_path, env={"MPLCONFIGDIR": str(tmp_path / "fonts")}, cold=True
    )
    logged = [line.partition("]")[2] for line in result.stdout.splitlines() if line.startswith("[")]
    assert "Report:" in result.stdout
    assert [line.split()[1] for line in logged] == ["Launching", "#0"]
    assert not result.stderr


def test_a_users_file_keeps_a_name_that_we_took_later(cli, tmp_path):
    (tmp_path / "model").mkdir()
    (tmp_path / "model" / "transformer.yaml").write_text(TEXT, "utf-8")
    for sweep in ([], ["-m"]):
        assert (
            "Training größer"
            in cli(*sweep, "model=transformer", "epochs=0", "--config-dir", ".")[1]
        )
    assert "token ids" in cli("model=transformer", "epochs=0")[1]


def test_a_users_file_replaces_ours_and_its_tuned_settings_but_no_other_choice(cli, tmp_path):
    def settings(*words):
        status, printed = cli(*words, "--cfg", "job", "--resolve", "--config-dir", ".")
        assert status == 0, printed
        return yaml.safe_load(printed[printed.index("epochs:") :])

    (tmp_path / "optimizer").mkdir()
    own = {"name": "sgd", "_target_": "torch.optim.RMSprop", "lr": 0.7, "batch_size": 5}
    (tmp_path / "optimizer" / "sgd.yaml").write_text(yaml.safe_dump(own))
    assert settings("optimizer=sgd", "dataset=mnist", "decay=none")["optimizer"] == own
    extending = ("optimizer=momentum", "dataset=matrix_sensing")  # both files extend those of sgd
    assert settings(*extending)["optimizer"] == config_of(*extending)["optimizer"]

    (tmp_path / "optimizer" / "adam.yaml").write_text("defaults: [adam, _self_]\nlr: 0.5\n")
    ours = config_of("optimizer=adam")["optimizer"]
    assert settings("optimizer=adam", "dataset=mnist")["optimizer"] == ours | {"lr": 0.5}
    status, printed = cli("optimizer=adam", "--config-dir", ".", "seed=0,1", "-m", "epochs=0")
    assert (status, printed.count("in place of snvrg's own optimizer/adam.yaml")) == (0, 1)
    assert compose("optimizer=adam").optimizer.lr == 0.001  # ours again, once the command is over


def test_two_different_files_of_the_users_may_not_share_a_name(cli, tmp_path):
    (tmp_path / "optimizer").mkdir()
    (tmp_path / "optimizer" / "careless.yaml").write_text("name: other\n")  # as in user_conf
    status, printed = cli("optimizer=careless", "--config-dir", ".")
    assert (status, "careless.yaml would be ignored" in printed) == (2, True)


def test_a_users_file_may_have_any_name(cli, tmp_path):
    names = ["20news", "2020", "1e5", "0.5", "true", "größer", "my data", "storm+"]
    (tmp_path / "dataset").mkdir()
    for name in names:
        text = f"name: '{name}'\n_target_: snvrg.data.digits.Digits\n"
        (tmp_path / "dataset" / f"{name}.yaml").write_text(text, "utf-8")
    assert "on 20news (" in cli("dataset=20news", "epochs=0", "--config-dir", ".")[1]
    status, printed = cli("-m", f"dataset={','.join(names)}", "epochs=0", "--config-dir", ".")
    assert status == 0, printed
    assert all(f"mlp on {name} (" in printed for name in names)
