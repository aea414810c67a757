import math

import pytest
import yaml
from PIL import Image

import user_models
from helpers import checkpoint_of, command, rows, settings_of, summary_of, train

SMALL_BATCHES = {
    "snvrg": ["optimizer.batch_size=64", "optimizer.ratio=2", "optimizer.lr=0.03"],
    "scsg": ["optimizer.batch_size=64", "optimizer.ratio=4", "optimizer.lr=0.03"],
    "svrg": ["optimizer.ratio=10"],
    "gd": [],
    "sgd": ["optimizer.batch_size=32"],
    "momentum": ["optimizer.batch_size=32"],
    "adam": ["optimizer.batch_size=32"],
}

# Tables 3 to 5: step size, B and b with decay, then without.
TABLES = """
mnist sgd 0.1 1024 - 0.01 1024 -
mnist momentum 0.01 1024 - 0.1 1024 -
mnist adam 0.001 1024 - 0.001 1024 -
mnist scsg 0.01 512 8 0.01 512 8
mnist snvrg 0.01 512 8 0.01 512 8
cifar10 sgd 0.1 1024 - 0.01 512 -
cifar10 momentum 0.01 1024 - 0.01 2048 -
cifar10 adam 0.001 1024 - 0.001 2048 -
cifar10 scsg 0.01 512 8 0.01 512 8
cifar10 snvrg 0.01 1024 8 0.01 512 4
svhn sgd 0.1 2048 - 0.01 1024 -
svhn momentum 0.01 2048 - 0.01 2048 -
svhn adam 0.001 1024 - 0.001 512 -
svhn scsg 0.01 512 4 0.1 1024 4
svhn snvrg 0.01 512 8 0.01 512 4
"""


@pytest.mark.parametrize("line", TABLES.strip().splitlines())
def test_the_defaults_are_the_papers_tables(line):
    dataset, optimizer, *cells = line.split()
    for decay, expected in (("step", cells[:3]), ("none", cells[3:])):
        settings = settings_of(f"dataset={dataset}", f"optimizer={optimizer}", f"decay={decay}")
        values = [getattr(settings.optimizer, key, "-") for key in ("lr", "batch_size", "ratio")]
        assert list(map(str, values)) == expected
        assert settings.name_of("model") == "lenet"


def test_the_command_line_overrides_the_tables():
    settings = settings_of("dataset=cifar10", "decay=none", "optimizer.lr=0.5", "model=mlp")
    assert (settings.optimizer.lr, settings.optimizer.ratio) == (0.5, 4)
    assert settings.name_of("model") == "mlp"


def test_an_epoch_of_the_paper_on_cifar10_costs_225792():
    schedule = settings_of("dataset=cifar10").optimizer.schedule(50_000)
    assert schedule.steps_per_epoch(50_000) // 64 * schedule.cost_per_loop == 225_792


@pytest.mark.parametrize("dataset", ["digits", "mnist", "cifar10", "svhn"])
@pytest.mark.parametrize("optimizer", SMALL_BATCHES)
def test_every_optimizer_trains_on_every_dataset(tmp_path, data_dir, optimizer, dataset):
    choices = (f"optimizer={optimizer}", f"dataset={dataset}", f"data_dir={data_dir}")
    summary = train(tmp_path, *choices, *SMALL_BATCHES[optimizer], "epochs=3")
    assert summary["status"] == "finished"
    assert [row["epoch"] for row in rows(tmp_path)] == [0, 1, 2, 3]
    assert summary["train_loss"] < rows(tmp_path)[0]["train_loss"]


def test_the_bare_command_learns_the_digits_quietly(tmp_path, figures):
    result = command(cwd=tmp_path, cold=True)
    (folder,) = tmp_path.glob("outputs/*")
    assert result.returncode == 0
    assert str(folder) in result.stdout
    assert result.stderr
    drawings = result.stderr.strip().splitlines()
    assert all("grad evals" in line and "left]" in line for line in drawings)
    assert drawings[-1].startswith("100%")

    summary, last = summary_of(folder), rows(folder)[-1]
    assert summary["test_error"] < 0.05
    assert (
        " ".join(last)
        == "epoch step grad_evals passes train_seconds lr train_loss test_error val_error "
        "test_loss val_loss"
    )
    assert {key: summary[key] for key in last} == last
    assert summary["format_version"] == checkpoint_of(folder)["format_version"] == 5
    assert yaml.safe_load((folder / "config.yaml").read_text())["epochs"] == 30
    assert Image.open(folder / "curves.png").width > 500
    assert len(list(folder.glob("wandb/offline-run-*"))) == 1


def test_passes_stop_at_the_first_step_that_reaches_them(tmp_path):
    summary = train(tmp_path, "passes=2.5")
    costs = ([256] + [32] * 3 + ([128] + [32] * 3) * 3) * 9
    totals = [sum(costs[: step + 1]) for step in range(len(costs))]
    expected = [
        next(t for t in totals if t >= passes * summary["train_size"]) for passes in (1, 2, 2.5)
    ]
    assert [row["grad_evals"] for row in rows(tmp_path)] == [0, *expected]


@pytest.mark.parametrize(
    ("decay", "lrs"),
    [
        (["decay=none"], [0.1] * 5),
        (["decay.every=2"], [0.1, 0.1, 0.1, 0.01, 0.01]),
        (["decay.every=3", "decay.unit=passes", "decay.gamma=0.5"], [0.1, 0.1, 0.1, 0.1, 0.05]),
        (["decay=cosine"], [0.1, *(0.05 * (1 + math.cos(math.pi * t / 4)) for t in range(4))]),
    ],
)
def test_decays(tmp_path, decay, lrs):
    train(tmp_path, "optimizer=gd", "epochs=4", *decay)
    assert [row["lr"] for row in rows(tmp_path)] == pytest.approx(lrs)


def test_the_seed_alone_decides_the_weights(tmp_path):
    def weights(name, *overrides):
        noisy = ("model=resnet", "model.width=2", "augment.shift=1", "passes=2")
        return train(tmp_path / name, *noisy, *overrides)["weights_sha256"]

    assert (
        weights("a", "seed=0") == weights("b", "seed=0", "log_every=0.3") != weights("c", "seed=1")
    )


def test_the_resnet_learns_with_one_batch_norm_update_a_step(tmp_path):
    summary = train(tmp_path, "model=resnet", "model.width=8", "epochs=2", "optimizer.lr=0.05")
    assert summary["test_error"] < 0.3
    assert checkpoint_of(tmp_path)["state_dict"]["0.1.num_batches_tracked"] == summary["step"]


def test_a_users_lightning_callback_is_called(tmp_path):
    summary = train(tmp_path, "epochs=1", "trainer.callbacks=[{_target_:user_models.Witness}]")
    assert user_models.Witness.global_step == summary["step"] == 96
