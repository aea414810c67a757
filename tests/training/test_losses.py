import numpy as np
import pytest
import torch
from scipy import special
from sklearn.metrics import log_loss

from snvrg.models import losses

RESIDUALS = np.array([-9.0, -1.5, -1e-3, 0.0, 0.4, 2.0])


@pytest.mark.parametrize(
    ("loss", "expected"),
    [
        (losses.squared, RESIDUALS**2 / 2),
        (losses.auto, RESIDUALS**2 / 2),
        (losses.huber, special.huber(1.0, RESIDUALS)),
        (losses.tukey, 4.685**2 / 6 * (1 - (1 - (RESIDUALS / 4.685) ** 2).clip(0) ** 3)),
    ],
)
def test_losses_of_residuals_never_broadcast(loss, expected):
    targets = torch.arange(6.0).double()
    outputs = (targets + torch.tensor(RESIDUALS))[:, None]
    assert loss(outputs, targets).item() == pytest.approx(expected.mean(), rel=1e-12)


def test_losses_of_classes():
    scores, labels = torch.randn(7, 2).double(), torch.tensor([0, 1, 1, 0, 1, 0, 0])
    margins = ((scores[:, 1] - scores[:, 0]) * (2 * labels - 1)).numpy()
    assert losses.sigmoid(scores, labels).item() == pytest.approx(special.expit(-margins).mean())
    assert losses.auto(scores, labels).item() == pytest.approx(log_loss(labels, scores.softmax(1)))
    one_hot = np.square(scores.numpy() - np.eye(2)[labels]).mean() / 2
    assert losses.squared(scores, labels).item() == pytest.approx(one_hot)


def test_a_sequence_is_one_sample_however_many_of_its_tokens_are_skipped():
    scores, labels = torch.randn(2, 3, 5).double(), torch.tensor([[1, 4, 0], [2, -100, -100]])
    each = [
        torch.nn.functional.cross_entropy(*sample) for sample in zip(scores, labels, strict=True)
    ]
    for layout in (scores, scores.transpose(1, 2)):
        assert losses.cross_entropy(layout, labels).item() == pytest.approx(sum(each).item() / 2)
