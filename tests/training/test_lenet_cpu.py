import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn.functional import cross_entropy

from snvrg.kernels import lenet
from snvrg.models.lenet import LeNet


def test_lenet_is_the_textbook_network():
    model = LeNet((3, 32, 32), 10)
    textbook = nn.Sequential(
        *(model.conv1, nn.ReLU(), nn.MaxPool2d(2), model.conv2, nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Flatten(), model.fc1, nn.ReLU(), model.fc2, nn.ReLU(), model.fc3),
    )
    images = torch.randn(5, 3, 32, 32)
    assert torch.equal(model(images), textbook(images))
    assert sum(p.numel() for p in model.parameters()) == 62_006


@given(
    shape=st.tuples(st.integers(1, 4), st.integers(16, 35), st.integers(16, 35)),
    classes=st.integers(2, 19),
    count=st.integers(1, 35),
    flat=st.booleans(),
)
def test_the_compiled_passes_equal_autograd_in_float64(shape, classes, count, flat):
    torch.manual_seed(0)
    model, images, labels = (
        LeNet(shape, classes),
        torch.randn(count, *shape),
        torch.randint(classes, (count,)),
    )
    if flat:  # pooling meets ties, as on MNIST's background
        images[..., :12, :] = -0.4
    weights = [p.detach().clone() for p in model.parameters()]
    outputs = model.double()(images.double())
    expected = cross_entropy(outputs, labels)
    expected.backward()
    loss, gradient = lenet.gradient(weights, images, labels)
    assert torch.allclose(lenet.logits(weights, images).double(), outputs, atol=1e-5)
    assert loss.item() == pytest.approx(expected.item(), rel=1e-6)
    for ours, parameter in zip(gradient, model.parameters(), strict=True):
        assert (ours - parameter.grad).norm() <= 1e-4 * parameter.grad.norm()


@pytest.mark.parametrize("layer", range(10))
def test_a_weight_that_is_not_a_number_reaches_the_loss(layer):
    weights = [p.detach() for p in LeNet((1, 16, 16), 3).parameters()]
    weights[layer].view(-1)[0] = float("nan")
    assert lenet.gradient(weights, torch.randn(2, 1, 16, 16), torch.tensor([0, 1]))[0].isnan()
