import numpy as np
import torch

from snvrg.batches.pipeline import augment
from snvrg.objectives.objective import Objective
from snvrg.training.build import build_parts

from helpers import settings_of


def test_each_image_is_a_shifted_and_perhaps_mirrored_copy():
    images = torch.randn(300, 2, 4, 5)
    seen = set()
    for image, result in zip(
        images.numpy(), augment(images, shift=1, flip=True).numpy(), strict=True
    ):
        padded = np.pad(image, ((0, 0), (1, 1), (1, 1)), mode="edge")
        moves = [(y, x, way) for y in range(3) for x in range(3) for way in (1, -1)]
        (move,) = [
            (y, x, way)
            for y, x, way in moves
            if (padded[:, y : y + 4, x : x + 5][..., ::way] == result).all()
        ]
        seen.add(move)
    assert len(seen) == 18


def test_both_points_see_the_same_augmentation_and_dropout():
    settings = settings_of("model=resnet", "model.width=2", "augment.shift=2", "augment.flip=true")
    built = build_parts(settings, settings.dataset.load(None, 0), smallest_batch=8)
    model, pipeline = built.model, built.pipeline
    objective = Objective(
        model, lambda i: pipeline.training_loss(model, built.batch(i), len(i)), 99, chunk_size=8
    )
    here = {p: p.detach().clone() for p in model.parameters()}
    first, second = (objective.gradients(np.arange(20), here) for _ in range(2))
    assert all(torch.equal(first.current[p], first.reference[p]) for p in here)
    assert first.loss != second.loss
