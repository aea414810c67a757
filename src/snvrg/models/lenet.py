"""LeNet, as in section 9.1 of the paper."""

import torch
from torch import Tensor, nn
from torch.nn.functional import max_pool2d


class LeNet(nn.Module):
    """Convolutions of 6 and 16 filters of size 5, each max-pooled, then layers of 120 and 84."""

    channels_last = True

    def __init__(self, input_shape: tuple[int, ...], num_classes: int) -> None:
        super().__init__()
        if len(input_shape) != 3 or min(input_shape[1:]) < 16:
            raise ValueError("LeNet needs images of at least 16×16 pixels")
        channels, height, width = input_shape
        self.conv1 = nn.Conv2d(channels, 6, 5)
        self.conv2 = nn.Conv2d(6, 16, 5)
        self.fc1 = nn.Linear(16 * (height // 4 - 3) * (width // 4 - 3), 120)
        self.fc2 = nn.Linear(120, 84)
        self.fc3 = nn.Linear(84, num_classes)

    def forward(self, images: Tensor) -> Tensor:
        # Pooling commutes with ReLU, and leaves it a quarter of the work.
        hidden = _pool(self.conv1(images)).relu()
        hidden = _pool(self.conv2(hidden)).relu()
        return self.fc3(self.fc2(self.fc1(hidden.flatten(1)).relu()).relu())


def _pool(features: Tensor) -> Tensor:
    if features.requires_grad:
        return max_pool2d(features, 2)
    # The same values, without the positions that only a backward pass would need.
    rows = torch.maximum(features[:, :, :-1:2], features[:, :, 1::2])
    return torch.maximum(rows[..., :-1:2], rows[..., 1::2])
