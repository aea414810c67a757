"""The objective over the whole training set, and the error rates, at the current point."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
import torch.distributed as dist
from torch import Tensor, nn

from snvrg.training.parallel import Workers
from snvrg.training.problem import Problem, penalty


@contextmanager
def evaluation_mode(model: nn.Module) -> Iterator[None]:
    modes = {module: module.training for module in model.modules()}
    model.eval()
    try:
        yield
    finally:
        for module, training in modes.items():
            module.training = training


def evaluate(
    model: nn.Module,
    forward: Callable[[Tensor], Tensor],
    problem: Problem,
    workers: Workers,
    chunk_size: int,
    weight_decay: float,
) -> dict[str, float | None]:
    """The measured columns of a row. Ranks divide the chunks, so no sample counts twice."""
    rank, ranks = (dist.get_rank(), dist.get_world_size()) if dist.is_initialized() else (0, 1)
    if ranks > 1:
        for buffer in model.buffers():  # measure the model that rank 0 saves
            dist.broadcast(buffer, src=0)

    def mean(split: str) -> float | None:
        if split not in problem.data.splits:
            return None

        @torch.no_grad()
        def total(start: int) -> Tensor:
            inputs, targets = problem.rows(split, slice(start, start + chunk_size))
            outputs = forward(inputs)
            if split == "train":
                return problem.loss(outputs, targets).cpu().double() * len(targets)
            return (outputs.argmax(1) != targets).sum().cpu().double()

        size = len(problem.data.splits[split])
        starts = range(rank * chunk_size, size, ranks * chunk_size)
        result = sum(workers.map(total, starts), torch.zeros((), dtype=torch.float64))
        if ranks > 1:
            result = result.to(problem.device)
            dist.all_reduce(result)
        return result.item() / size

    with evaluation_mode(model):
        row = {"train_loss": mean("train")}
        if problem.data.classes is not None:
            row |= {"test_error": mean("test"), "val_error": mean("val")}
    weights = {name: p.detach().cpu().numpy() for name, p in model.named_parameters()}
    row |= problem.data.known_metrics(weights)
    with torch.no_grad():
        row["train_loss"] = (row["train_loss"] or 0.0) + float(penalty(model, weight_decay))
    return row
