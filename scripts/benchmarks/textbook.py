"""SNVRG on LeNet as a first implementation would have it: the benchmarks' rival."""

import copy
import time
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from PIL import Image
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, Dataset
from torchvision import transforms

from snvrg import NestedBatchSampler, NestedSchedule

LR = 0.01
Steps = Sequence[tuple[int, Tensor]]


def steps_of(schedule: NestedSchedule, size: int, grad_evals: int) -> Steps:
    """The level and the indices of each step."""
    sampler = NestedBatchSampler(size, schedule)
    steps = range(grad_evals // schedule.cost_per_loop * schedule.steps_per_loop)
    return [(schedule.level(step), torch.as_tensor(sampler.batch(step))) for step in steps]


class Pictures(Dataset):
    """One PIL image and one transform for each sample, as torchvision's datasets do it."""

    def __init__(self, split: Any) -> None:
        self.split = split
        self.transform = transforms.Compose(
            [transforms.ToTensor(), transforms.Normalize(0.5, 0.25)]
        )

    def __getitem__(self, index: int) -> tuple[Tensor, int]:
        picture = Image.fromarray(self.split.inputs[index].squeeze())
        return self.transform(picture), int(self.split.targets[index])


def loader_of(split: Any, steps: Steps, workers: int = 0) -> DataLoader:
    batches = [indices.tolist() for _, indices in steps]
    return DataLoader(Pictures(split), batch_sampler=batches, num_workers=workers)


def seconds(
    shape: Sequence[int], steps: Steps, batches: Iterable[Sequence[Tensor]], device: str = "cpu"
) -> float:
    """The time for these steps, on images of this shape."""
    channels, side, _ = shape
    model = nn.Sequential(
        *(nn.Conv2d(channels, 6, 5), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Conv2d(6, 16, 5), nn.ReLU(), nn.MaxPool2d(2), nn.Flatten()),
        *(nn.Linear(16 * (side // 4 - 3) ** 2, 120), nn.ReLU()),
        *(nn.Linear(120, 84), nn.ReLU(), nn.Linear(84, 10)),
    ).to(device)
    levels = max(level for level, _ in steps)
    references = [copy.deepcopy(model) for _ in range(levels)]
    estimates: list[list[Tensor]] = [[] for _ in references]

    def gradient(network: nn.Module, images: Tensor, labels: Tensor) -> list[Tensor]:
        network.zero_grad()
        cross_entropy(network(images), labels).backward()
        return [p.grad for p in network.parameters()]

    start = time.perf_counter()
    for (level, _), batch in zip(steps, batches, strict=True):
        images, labels = (each.to(device) for each in batch)
        estimate = gradient(model, images, labels)
        if level:
            old = gradient(references[level - 1], images, labels)
            estimate = [
                v + g - h for v, g, h in zip(estimates[level - 1], estimate, old, strict=True)
            ]
        for deeper in range(level, levels):
            references[deeper].load_state_dict(model.state_dict())
            estimates[deeper] = estimate
        with torch.no_grad():
            for parameter, direction in zip(model.parameters(), estimate, strict=True):
                parameter -= LR * direction
    model[0].bias.cpu()  # waits for a GPU
    return time.perf_counter() - start
