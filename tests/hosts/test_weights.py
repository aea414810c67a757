"""A `NestedModule` with a weighted loss, against one that divides by the mean weight itself."""

import pytest
import pytorch_lightning as pl
import torch
import user_objectives as user
from torch import nn
from torch.nn.functional import cross_entropy
from torch.nn.utils import parameters_to_vector

from snvrg import SNVRG, NestedSchedule
from snvrg.errors import UserError
from snvrg.lightning.standalone import NestedDataModule, NestedModule

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
SCHEDULE = NestedSchedule((48, 12, 2), (2, 3))
SPLITS = user.splits()


class Classifier(NestedModule):
    def __init__(self, criterion):
        super().__init__()
        torch.manual_seed(0)
        layers = nn.Linear(4, 8), nn.BatchNorm1d(8), nn.Dropout(0.1), nn.Linear(8, 3)
        self.net, self.criterion = nn.Sequential(*layers).double(), criterion

    def loss(self, batch):
        return self.criterion(self.net(batch[0].mul_(2)), batch[1])

    def configure_optimizers(self):
        return SNVRG(self, lr=0.01, schedule=SCHEDULE)


def fit(module, steps, batches=SCHEDULE, **arguments):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    trainer = pl.Trainer(accelerator="cpu", max_steps=steps, enable_checkpointing=False, **quiet)
    data = NestedDataModule(SPLITS["train"], batches, val=SPLITS["val"], chunk_size=20)
    trainer.fit(module, data, **arguments)
    return trainer, data


def state_of(module):
    return parameters_to_vector(each.double() for each in module.net.state_dict().values())


@pytest.mark.parametrize(
    ("name", "weight"), [("weights", user.WEIGHT), ("guarded", torch.tensor([0.0, 1, 1]).double())]
)
def test_it_trains_resumes_and_validates_on_the_whole_splits_loss(tmp_path, name, weight):
    mean_weight = weight[SPLITS["train"].tensors[1]].mean()

    def unbiased(scores, labels):
        total = cross_entropy(scores, labels, weight, reduction="sum")
        return total / (len(labels) * mean_weight.item())

    fit(expected := Classifier(unbiased), 14)
    fit(Classifier(user.MEANS[name]), 7)[0].save_checkpoint(tmp_path / "half.ckpt")
    trainer, data = fit(
        module := Classifier(user.MEANS[name]), 14, ckpt_path=tmp_path / "half.ckpt"
    )
    torch.testing.assert_close(state_of(module), state_of(expected), rtol=1e-10, atol=1e-12)
    [logged] = trainer.validate(module, data, verbose=False)
    inputs, labels = SPLITS["val"].tensors
    whole = cross_entropy(module.net.eval()(2 * inputs), labels, weight)
    assert logged["val_loss"] == pytest.approx(whole.item())


def test_a_loss_that_is_no_mean_needs_one_batch_size():
    class Plain(Classifier):
        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), lr=0.01)

    with pytest.raises(UserError, match="Classifier is no mean over samples"):
        fit(Classifier(user.dice), 2)
    with pytest.raises(UserError, match="within chunk_size"):
        fit(Plain(user.dice), 2, batches=40)
    assert fit(Plain(user.dice), 2, batches=20)[0].global_step == 2
