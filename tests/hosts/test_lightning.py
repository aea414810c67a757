"""`NestedModule` and `NestedDataModule` under a stock Trainer, against the plain loop."""

import copy
import csv
import subprocess
import sys
from datetime import timedelta

import lightning.pytorch
import pytest
import pytorch_lightning as pl
import schedulefree
import torch
from torch import nn
from torch.nn.functional import cross_entropy
from torch.nn.utils import parameters_to_vector
from torch.utils.data import DataLoader, default_collate

from snvrg import SARAH, SNVRG, NestedBatchSampler, NestedOptimizer, NestedSchedule, Oja, SNVRGNeon
from snvrg.lightning import standalone, unified
from snvrg.lightning.standalone import NestedDataModule, NestedModule

from helpers import finish, start
from user_parts import Points

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
SCHEDULE = NestedSchedule((48, 12, 2), (2, 3))  # an epoch of 96 samples is 12 steps


class Classifying:
    def __init__(self, make=None, dropout=0.0):
        super().__init__()
        torch.manual_seed(0)
        layers = (nn.Linear(4, 8), nn.Tanh(), nn.Dropout(dropout), nn.Linear(8, 3))
        self.net, self.sizes = nn.Sequential(*layers).double(), []
        self.make = make or (lambda module: SNVRG(module, lr=0.1, schedule=SCHEDULE))

    def loss(self, batch):
        self.sizes.append(len(batch[1]))
        return cross_entropy(self.net(batch[0].mul_(2) / 2), batch[1])  # in place, as some do

    def configure_optimizers(self):
        return self.make(self)

    def on_train_start(self):  # without super(), as users write their hooks
        pass

    @property
    def weights(self):
        return parameters_to_vector(self.parameters()).detach()


class Classifier(Classifying, NestedModule):
    pass


class UnifiedClassifier(Classifying, unified.NestedModule):
    pass


def trainer(package=pl, **arguments):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    saving = {"enable_checkpointing": "callbacks" in arguments}
    return package.Trainer(**{"accelerator": "cpu", **quiet, **saving, **arguments})


def plain_loop(steps, make=None, schedule=SCHEDULE):
    module, data = Classifier(make), Points()
    made, sampler = module.configure_optimizers(), NestedBatchSampler(96, schedule, seed=3)
    optimizer = made["optimizer"] if isinstance(made, dict) else made
    for step in range(steps):
        batch = default_collate([data[index] for index in sampler.batch(step)])
        optimizer.step(lambda batch=batch: module.loss(copy.deepcopy(batch)).backward())
        if isinstance(made, dict) and (
            made["lr_scheduler"]["interval"] == "step" or step % 12 == 11
        ):
            made["lr_scheduler"]["scheduler"].step()
    return module


def scheduled(interval):
    def make(module):
        optimizer = NestedOptimizer(torch.optim.Adam(module.parameters(), 0.01), SCHEDULE)
        scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.9)
        return {
            "optimizer": optimizer,
            "lr_scheduler": {"scheduler": scheduler, "interval": interval},
        }

    return make


@pytest.mark.parametrize(
    ("options", "make"),
    [({}, None), ({"chunk_size": 5}, None), ({"chunk_size": 5, "num_workers": 2}, None)]
    + [({}, scheduled(interval)) for interval in ("step", "epoch")],
)
def test_it_follows_the_plain_loop(options, make):
    module, fit = Classifier(make), trainer(max_epochs=3)
    fit.fit(module, NestedDataModule(Points(), SCHEDULE, seed=3, **options))
    assert (module.weights - plain_loop(36, make).weights).abs().max() < 1e-10
    assert isinstance(fit.train_dataloader, DataLoader)
    assert max(module.sizes) == options.get("chunk_size", 48)
    assert (fit.global_step, module.gradient_evaluations) == (36, sum(module.sizes))
    assert fit.callback_metrics["grad_evals"] == 6 * SCHEDULE.cost_per_loop == sum(module.sizes)


def test_it_serves_lightning_pytorch_and_the_names_follow_the_import():
    module = UnifiedClassifier()
    data = unified.NestedDataModule(Points(), SCHEDULE, seed=3, val=Points(), chunk_size=5)
    trainer(lightning.pytorch, max_epochs=2).fit(module, data)
    assert (module.weights - plain_loop(24).weights).abs().max() < 1e-10
    program = (
        "import lightning as L\nfrom snvrg.lightning import NestedModule as M\n"
        "from snvrg.lightning import NestedDataModule as D"
        "; assert issubclass(M, L.LightningModule) and issubclass(D, L.LightningDataModule)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
    from snvrg import lightning as ours

    assert ours.NestedModule is standalone.NestedModule


class Exported(NestedModule):
    def forward(self, inputs):
        return 2 * inputs


@pytest.mark.filterwarnings("ignore:.*deprecated")
def test_torchscript_compiles_it():
    assert Exported().to_torchscript()(torch.ones(1)).item() == 2


def test_each_sample_is_read_once_for_both_points_and_only_a_chunk_at_a_time():
    class Watching(Classifier):
        def loss(self, batch):
            seen.append((Points.reads, batch[0].clone()))
            return super().loss(batch)

    seen, Points.reads = [], 0
    data = NestedDataModule(Points(noise=1.0), SCHEDULE, chunk_size=12)
    trainer(max_steps=2).fit(Watching(), data)
    assert [reads for reads, _ in seen] == [12, 24, 36, 48, 50, 50]
    assert torch.equal(seen[-1][1], seen[-2][1])


def test_it_logs_and_early_stopping_can_watch(tmp_path):
    module, val = Classifier(), Points(size=50)
    stopping = pl.callbacks.EarlyStopping("val_loss", min_delta=9, patience=2)
    logger = pl.loggers.CSVLogger(tmp_path)
    fit = trainer(max_epochs=9, callbacks=[stopping], logger=logger, log_every_n_steps=5)
    fit.fit(module, data := NestedDataModule(Points(), SCHEDULE, val=val, test=val, chunk_size=16))
    with (tmp_path / "lightning_logs" / "version_0" / "metrics.csv").open() as stream:
        logged = list(csv.DictReader(stream))
    rows = [[float(row[k]) for k in ("epoch", "grad_evals")] for row in logged if row["val_loss"]]
    assert rows == [[epoch, 2 * epoch * SCHEDULE.cost_per_loop] for epoch in (1, 2, 3)]
    assert sum(bool(row["batch_loss"]) for row in logged) == 36 // 5
    expected = module.loss(default_collate([val[n] for n in range(50)])).item()
    assert fit.callback_metrics["val_loss"].item() == pytest.approx(expected, abs=1e-12)
    assert fit.test(module, data, verbose=False)[0]["test_loss"] == pytest.approx(expected)
    assert torch.equal(copy.deepcopy(module).weights, module.weights)


def test_a_count_above_float32s_reach_is_logged_exactly():
    class Experienced(Classifier):
        def on_train_start(self):
            self.gradient_evaluations = 2**24 + 1

    (fit := trainer(max_steps=1)).fit(Experienced(), NestedDataModule(Points(), SCHEDULE))
    assert fit.callback_metrics["grad_evals"].item() == 2**24 + 49


def schedule_free(module):
    return NestedOptimizer(schedulefree.AdamWScheduleFree(module.parameters(), 0.05), SCHEDULE)


@pytest.mark.parametrize(
    ("make", "workers"), [(None, 0), (None, 1), (scheduled("epoch"), 0), (schedule_free, 0)]
)
def test_it_resumes_exactly_from_lightnings_checkpoints(tmp_path, make, workers):
    def fit(path=None, val=True, **arguments):
        module, run = Classifier(make, dropout=0.2), trainer(max_epochs=3, **arguments)
        options = {"val": Points(size=9) if val else None, "chunk_size": 20, "num_workers": workers}
        run.fit(module, NestedDataModule(Points(noise=0.1), SCHEDULE, **options), ckpt_path=path)
        return run, module

    def keeping(name, **when):
        return pl.callbacks.ModelCheckpoint(tmp_path, f"{name}-{{step}}", save_top_k=-1, **when)

    kept = [keeping("step", every_n_train_steps=4), keeping("epoch")]
    kept.append(keeping("val", save_on_train_epoch_end=False, monitor="val_loss"))
    _, whole = fit(callbacks=kept, val_check_interval=0.5 if workers else 1.0)
    assert torch.equal(fit(val=False)[1].weights, whole.weights)
    for steps in (7, 12):
        fit(max_steps=steps)[0].save_checkpoint(tmp_path / f"stopped-{steps}.ckpt")
    paths = [path for path in sorted(tmp_path.iterdir()) if "=3" not in path.name]
    assert len(paths) > 10
    for path in paths:
        run, resumed = fit(path)
        assert (run.global_step, resumed.gradient_evaluations) == (
            36,
            whole.gradient_evaluations,
        ), path
        assert torch.equal(resumed.weights, whole.weights), path
    (last,) = tmp_path.glob("epoch-step=36.ckpt")
    assert torch.equal(Classifier.load_from_checkpoint(last).weights, whole.weights)


def test_a_resume_with_other_batches_is_refused(tmp_path):
    (fit := trainer(max_steps=3)).fit(Classifier(), NestedDataModule(Points(), SCHEDULE))
    fit.save_checkpoint(tmp_path / "a.ckpt")
    with pytest.raises(ValueError, match="same dataset and seed"):
        data = NestedDataModule(Points(), SCHEDULE, seed=1)
        trainer(max_steps=5).fit(Classifier(), data, ckpt_path=tmp_path / "a.ckpt")


def test_a_plain_loader_with_the_nested_sampler_works_and_a_wrong_one_is_refused():
    def fit(loader):
        trainer(max_epochs=2).fit(module := Classifier(), loader)
        return module.weights

    nested = DataLoader(Points(), batch_sampler=NestedBatchSampler(96, SCHEDULE, seed=3))
    assert (fit(nested) - plain_loop(24).weights).abs().max() < 1e-10
    with pytest.raises(ValueError, match="needs a batch of 2, not 48"):
        fit(DataLoader(Points(), 48))
    with pytest.raises(ValueError, match="The batches follow"):
        fit(NestedDataModule(Points(), NestedSchedule((48, 12, 2), (3, 2))))


def test_other_optimizers_of_ours_run_under_it():
    schedule = NestedSchedule((96, 8), (4,))

    def sarah(module):
        return SARAH(module, 0.1, schedule)

    trainer(max_steps=9).fit(module := Classifier(sarah), NestedDataModule(Points(), schedule, 3))
    assert (module.weights - plain_loop(9, sarah, schedule).weights).abs().max() < 1e-10
    search = {"search": Oja(0.1, 0.1, 8), "tolerance": 1e-3, "escape_step": 0.1}
    module = Classifier(lambda module: SNVRGNeon(module, 0.3, schedule, **search))
    (fit := trainer(max_steps=40)).fit(module, NestedDataModule(Points(), schedule, val=Points()))
    assert module.gradient_evaluations == fit.optimizers[0].gradient_evaluations
    assert fit.callback_metrics["val_loss"] < 0.5


def test_under_ddp_each_rank_loads_its_share(tmp_path):
    result = finish(start(tmp_path, program=(__file__,), env={"GLOO_SOCKET_IFNAME": "lo"}))
    assert result.returncode == 0, result.stderr
    ranks, alone = [torch.load(tmp_path / str(rank)) for rank in range(3)], plain_loop(24)
    for rank in ranks:
        assert (rank["weights"] - alone.weights).abs().max() < 1e-10
        assert rank["grad_evals"] == 4 * SCHEDULE.cost_per_loop
        val = default_collate([Points(size=17)[n] for n in range(17)])
        assert rank["val_loss"] == pytest.approx(alone.loss(val).item(), abs=1e-10)
    assert [rank["sizes"][:6] for rank in ranks] == [[4] * 4 + [1, 1]] * 2 + [[4] * 6]


if __name__ == "__main__":  # one of three ranks: a batch of 2 leaves the last one idle
    module, fit = Classifier(), trainer(max_epochs=2, devices=3, num_sanity_val_steps=0)
    fit.fit(module, NestedDataModule(Points(), SCHEDULE, 3, Points(size=17), chunk_size=5))
    logged = {name: value.item() for name, value in fit.callback_metrics.items()}
    found = {"weights": module.weights, "sizes": module.sizes, **logged}
    torch.save(found, f"{sys.argv[1]}/{fit.global_rank}")


def test_a_modules_own_lr_scheduler_step_is_used():
    class Twice(Classifier):
        def lr_scheduler_step(self, scheduler, metric):
            scheduler.step()
            scheduler.step()

    def make(module):
        optimizer = SNVRG(module, lr=1 / 8, schedule=SCHEDULE)
        scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5)
        return {"optimizer": optimizer, "lr_scheduler": scheduler}

    (fitted := trainer(max_epochs=2)).fit(Twice(make), NestedDataModule(Points(), SCHEDULE))
    assert fitted.optimizers[0].param_groups[0]["lr"] == 1 / 128


def test_a_hook_or_a_checkpoint_that_would_never_come_is_refused(tmp_path):
    class Waiting(Classifier):
        def on_after_backward(self):
            pass

    data = NestedDataModule(Points(), SCHEDULE)
    with pytest.raises(ValueError, match=r"Waiting.*on_after_backward would never be called"):
        trainer(max_steps=1).fit(Waiting(), data)
    timed = pl.callbacks.ModelCheckpoint(tmp_path, train_time_interval=timedelta(seconds=1))
    with pytest.raises(ValueError, match="train_time_interval saves nothing"):
        trainer(max_steps=1, callbacks=[timed]).fit(Classifier(), data)


def test_a_step_follows_the_gradients_that_a_hook_puts_in_place():
    class Halving(Classifier):
        def on_before_optimizer_step(self, optimizer):
            for p in self.parameters():
                p.grad = p.grad / 2

    module = Halving(lambda module: SNVRG(module, lr=0.2, schedule=SCHEDULE))
    trainer(max_epochs=1).fit(module, NestedDataModule(Points(), SCHEDULE, seed=3))
    assert (module.weights - plain_loop(12).weights).abs().max() < 1e-10
