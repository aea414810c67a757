"""A run's steps are those that Lightning's loader hands to `training_step`."""

import pytest
import torch
from torch.utils.data import DataLoader

from snvrg import NestedBatchSampler, NestedSchedule
from snvrg.training.data_module import TrainingData
from snvrg.training.loop import TrainingModule

from helpers import train, weights_of

NESTED = ("optimizer.batch_size=32", "optimizer.ratio=2", "epochs=2", "log_every=0.4")
POINTS = ("dataset=points", "model=linear", *NESTED)


@pytest.mark.parametrize(
    "run", [POINTS, (*POINTS, "chunk_size=10"), ("dataset.train_size=96", *NESTED)]
)
def test_each_step_comes_from_the_loader_over_the_sampler(tmp_path, monkeypatch, run):
    taken, training_step = [], TrainingModule.training_step

    def watched(module, batch, batch_idx):
        assert isinstance(module.trainer.train_dataloader, DataLoader)
        before, loss = module.progress.step, training_step(module, batch, batch_idx)
        taken.extend(batch[: module.progress.step - before])
        return loss

    monkeypatch.setattr(TrainingModule, "training_step", watched)
    summary = train(tmp_path, *run)
    sampler = NestedBatchSampler(96, NestedSchedule.geometric(32, ratio=2), seed=0)
    assert [step.indices.tolist() for step in taken] == [
        sampler.batch(number).tolist() for number in range(summary["step"])
    ]


def test_a_step_trains_on_the_samples_that_it_is_given(tmp_path, monkeypatch):
    transfer = TrainingData.transfer_batch_to_device

    def blanked(data, batch, *arguments):
        moved = transfer(data, batch, *arguments)
        for step in moved if data.trainer.training else ():
            step.batch[0].zero_()
        return moved

    train(tmp_path / "start", *POINTS, "epochs=0")
    monkeypatch.setattr(TrainingData, "transfer_batch_to_device", blanked)
    train(tmp_path / "blank", *POINTS)
    start, blank = (weights_of(tmp_path / name) for name in ("start", "blank"))
    assert torch.equal(start[:12], blank[:12])  # inputs of zero move only the biases
    assert not torch.equal(start[12:], blank[12:])
