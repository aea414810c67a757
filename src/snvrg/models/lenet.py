"""LeNet, as in section 9.1 of the paper."""

from torch import Tensor, nn
from torch.nn.functional import max_pool2d


class LeNet(nn.Module):
    """Convolutions of 6 and 16 filters of size 5, each max-pooled, then layers of 120 and 84.

    `compiled` lets a float32 run on a CPU evaluate it with the loops of `kernels.lenet`.
    """

    channels_last = True

    def __init__(
        self, input_shape: tuple[int, ...], num_classes: int, compiled: bool = True
    ) -> None:
        super().__init__()
        if len(input_shape) != 3 or min(input_shape[1:]) < 16:
            raise ValueError("LeNet needs images of at least 16×16 pixels")
        channels, height, width = input_shape
        # Those loops hold positions in float32, which counts exactly up to 2^24.
        self.compiled = compiled and max(channels, 6) * height * width < 2**24
        self.conv1 = nn.Conv2d(channels, 6, 5)
        self.conv2 = nn.Conv2d(6, 16, 5)
        self.fc1 = nn.Linear(16 * (height // 4 - 3) * (width // 4 - 3), 120)
        self.fc2 = nn.Linear(120, 84)
        self.fc3 = nn.Linear(84, num_classes)

    def forward(self, images: Tensor) -> Tensor:
        # Pooling commutes with ReLU, and leaves it a quarter of the work.
        hidden = max_pool2d(self.conv1(images), 2).relu()
        hidden = max_pool2d(self.conv2(hidden), 2).relu()
        return self.fc3(self.fc2(self.fc1(hidden.flatten(1)).relu()).relu())
