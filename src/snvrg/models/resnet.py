"""A small residual network (He et al., 2016), with BatchNorm and dropout."""

from torch import Tensor, nn
from torch.nn.functional import conv2d

NARROW = 16
"""With fewer channels, oneDNN's backward pass of a strided, channels-last 1×1 convolution writes
past its workspace (uxlfoundation/oneDNN#6035). The bound is 8 under AVX2 and 16 under AVX-512."""


class ResNet(nn.Sequential):
    """Three residual blocks of `width`, 2·`width` and 4·`width` channels."""

    channels_last = True

    def __init__(
        self, input_shape: tuple[int, ...], num_classes: int, width: int = 16, dropout: float = 0.1
    ) -> None:
        if len(input_shape) != 3:
            raise ValueError("the ResNet needs images")
        super().__init__(
            _convolution(input_shape[0], width, 3, stride=1),
            nn.ReLU(),
            _Block(width, width, stride=1),
            _Block(width, 2 * width, stride=2),
            _Block(2 * width, 4 * width, stride=2),
            nn.AdaptiveAvgPool2d(1),
            nn.Flatten(),
            nn.Dropout(dropout),
            nn.Linear(4 * width, num_classes),
        )


class _Block(nn.Module):
    def __init__(self, inputs: int, outputs: int, stride: int) -> None:
        super().__init__()
        self.residual = nn.Sequential(
            _convolution(inputs, outputs, 3, stride),
            nn.ReLU(),
            _convolution(outputs, outputs, 3, 1),
        )
        self.shortcut = nn.Identity() if stride == 1 else _convolution(inputs, outputs, 1, stride)

    def forward(self, features: Tensor) -> Tensor:
        return (self.residual(features) + self.shortcut(features)).relu()


class _Subsampling(nn.Conv2d):
    """A strided 1×1 convolution that takes the stride itself, to keep it from oneDNN."""

    def forward(self, features: Tensor) -> Tensor:
        rows, columns = self.stride
        return conv2d(features[..., ::rows, ::columns], self.weight, self.bias)


def _convolution(inputs: int, outputs: int, size: int, stride: int) -> nn.Module:
    kind = _Subsampling if size == 1 and inputs < NARROW else nn.Conv2d
    return nn.Sequential(
        kind(inputs, outputs, size, stride, padding=size // 2, bias=False),
        nn.BatchNorm2d(outputs),
    )
