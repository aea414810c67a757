"""The examples of the README and of the manual's pages, each as it stands."""

from functools import partial
from itertools import islice

import pytest
import pytorch_lightning
import torch
import yaml
from sklearn.datasets import load_digits
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, Subset, TensorDataset, default_collate

import snvrg
from snvrg.lightning.standalone import NestedDataModule, NestedModule

from helpers import code_blocks, rows, train


def examples(page, language="python"):
    return [block for kind, block in code_blocks(page) if kind == language]


def run(example, **names):
    """`names` are those that a fragment takes for granted."""
    exec(example, names)
    return names


@pytest.fixture
def digits():
    X, y = load_digits(return_X_y=True)
    return TensorDataset(torch.tensor(X / 16).float(), torch.tensor(y))


COMPARE, OWN_LOOP, ESTIMATOR = examples("README.md")


def test_the_comparison_gives_a_verdict_with_an_interval(capsys, monkeypatch):
    quickly = partial(snvrg.compare, seeds=[1, 2], settings={"optimizer.batch_size": 128})
    monkeypatch.setattr(snvrg, "compare", quickly, raising=False)
    comparison = run(COMPARE)["comparison"]
    assert sorted(comparison.table.index) == ["Adam", "snvrg"]
    assert 0 < comparison.pairs.low[0] < comparison.pairs.ratio[0] < comparison.pairs.high[0]
    assert "Adam" in capsys.readouterr().out


def test_the_own_loop_takes_an_epoch_and_learns():
    names = run(OWN_LOOP)
    X, y = names["dataset"].tensors
    assert names["optimizer"].gradient_evaluations == 4 * 2304
    assert (names["model"](X).argmax(1) == y).float().mean() > 0.95


def test_the_estimators_classify_the_digits(capsys):
    run(ESTIMATOR)
    assert float(capsys.readouterr().out) > 0.9
    run(*examples("docs/estimators.md"))
    assert float(capsys.readouterr().out) > 0.9


def test_minimize_finds_the_rates_of_its_page():
    names = run(*examples("docs/auto.md"))
    assert names["result"].success
    found = torch.cat([names["model"].weight[0, :2], names["model"].bias]).tolist()
    assert found == pytest.approx([0.3, 0, 1], abs=0.03)


def test_the_plain_loops_fragments_learn_and_log_once_a_step(digits):
    loop, closure, _, without_sampler, _ = examples("docs/library.md")
    model, logged, (X, y) = torch.nn.Linear(64, 10), [], digits.tensors
    given = {"DataLoader": DataLoader, "cross_entropy": cross_entropy}
    names = run(loop, model=model, dataset=digits, **given)
    assert names["optimizer"].gradient_evaluations == 10 * 4 * 2304
    assert (model(X).argmax(1) == y).float().mean() > 0.8

    one_loop = Subset(digits, range(512 + 7 * 64 + 56 * 8))
    names |= {"islice": islice, "default_collate": default_collate, "stream": iter(one_loop)}
    names["optimizer"] = snvrg.SNVRG(model, lr=0.01, schedule=names["schedule"])
    run(closure + without_sampler, **names, log=logged.append)
    assert (len(logged), names["optimizer"].gradient_evaluations) == (64, 2304)


@pytest.mark.parametrize("kind", ["classes", "tokens"])
def test_the_recipe_for_weights_gives_the_whole_splits_loss_in_any_chunks(kind):
    given = {"torch": torch, "TensorDataset": TensorDataset, "cross_entropy": cross_entropy}
    recipe = run(examples("docs/library.md")[2], **given)
    weights = torch.tensor([1.0, 19.0, 3.0]) if kind == "classes" else None

    def split(size):
        shape = (size,) if kind == "classes" else (size, 5)
        x, y = torch.randn(*shape, 4), torch.randint(3, shape)
        if kind == "classes":
            return recipe["with_class_weights"](x, y, weights)
        y[torch.arange(5) >= torch.randint(6, (size, 1))] = -100
        return recipe["with_token_mean"](x, y)

    def whole(model, data):
        x, y, _ = data.tensors
        return cross_entropy(model(x).view(-1, 3), y.flatten(), weights)

    class Weighted(NestedModule):
        def loss(self, batch):
            return recipe["mean_loss"](self.net, batch)

        def configure_optimizers(self):
            return snvrg.SNVRG(self, 1.0, schedule)

    torch.manual_seed(0)
    train_set, val_set, schedule = split(24), split(7), snvrg.NestedSchedule([24])
    module = Weighted()
    module.net = torch.nn.Linear(4, 3)
    weight = module.net.weight
    expected = weight - torch.autograd.grad(whole(module.net, train_set), weight)[0]
    trainer = pytorch_lightning.Trainer(
        accelerator="cpu", max_epochs=1, logger=False, enable_checkpointing=False
    )
    trainer.fit(module, NestedDataModule(train_set, schedule, val=val_set, chunk_size=2))
    torch.testing.assert_close(weight, expected)
    logged = trainer.callback_metrics["val_loss"].item()
    assert logged == pytest.approx(whole(module.net, val_set).item(), rel=1e-5)


def test_the_fragment_that_opens_a_run_predicts_its_flowers(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flowers = "".join(f"{1 + n / 100},rose\n{5 + n / 100},tulip\n" for n in range(50))
    (tmp_path / "flowers.csv").write_text(f"height,label\n{flowers}")
    (tmp_path / "new_flowers.csv").write_text("height\n1.2\n5.2\n")
    table = ("dataset=table", "dataset.path=flowers.csv", "model=linear")
    train(tmp_path / "outputs" / "RUN", *table, "optimizer=gd", "optimizer.lr=1", "passes=10")
    opened = run(examples("docs/python.md")[0])["run"]
    assert not opened.model.training
    assert opened.predict("new_flowers.csv").tolist() == ["rose", "tulip"]


def test_the_fragment_that_compares_has_every_pair(digits, tmp_path, monkeypatch, figures):
    fixed = {"optimizer.batch_size": 256, "optimizer.lr": 0.01}
    quickly = partial(snvrg.compare, seeds=[1], settings=fixed, output_dir=tmp_path)
    monkeypatch.setattr(snvrg, "compare", quickly)
    given = {"make_model": lambda: torch.nn.Linear(64, 10), "samples": digits.tensors[0][:5]}
    names = run(examples("docs/python.md")[1], snvrg=snvrg, torch=torch, dataset=digits, **given)
    assert sorted(names["comparison"].table.index) == ["RMSprop", "adam", "snvrg"]
    assert len(names["comparison"].pairs) == 3


def test_the_lightning_fragment_learns(digits, tmp_path):
    def trainer(devices, **arguments):
        """The tests of DDP start the further processes."""
        return pytorch_lightning.Trainer(devices=1, default_root_dir=tmp_path, **arguments)

    stopping = pytorch_lightning.callbacks.EarlyStopping("val_loss")
    run(
        examples("docs/library.md")[-1],
        torch=torch,
        cross_entropy=cross_entropy,
        SNVRG=snvrg.SNVRG,
        Trainer=trainer,
        EarlyStopping={"val_loss": stopping}.get,
        schedule=snvrg.NestedSchedule.geometric(256, ratio=4, levels=2),
        train_set=Subset(digits, range(1500)),
        val_set=Subset(digits, range(1500, len(digits))),
    )
    assert stopping.best_score < 1  # from log(10)


def test_the_pages_decay_makes_one_cycle_and_sets_no_momentum(tmp_path):
    """So SGD on all samples is gradient descent, which is SNVRG without levels."""
    decay = yaml.safe_load(examples("docs/own-parts.md", "yaml")[-1])
    given = ("decay=none", *(f"decay.{key}={value}" for key, value in decay.items()))
    given += ("model=linear", "optimizer.lr=0.5", "passes=10")
    descent = train(tmp_path / "gd", "optimizer=gd", *given)
    sgd = train(tmp_path / "sgd", "optimizer=sgd", "optimizer.batch_size=full", *given)
    assert sgd["train_loss"] == pytest.approx(descent["train_loss"], rel=1e-5)
    sizes = [row["lr"] for row in rows(tmp_path / "gd")[1:]]
    assert [sizes[0], sizes[2]] == pytest.approx([0.5 / 25, 0.5], rel=1e-3)
    assert sizes[2:] == sorted(sizes[2:], reverse=True)
