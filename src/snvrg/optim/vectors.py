"""Points and gradients, held as one tensor for each parameter."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

Vector = dict[Tensor, Tensor]
"""A tensor for each parameter. In a gradient, a parameter that the loss did not use is absent."""


def entries(vector: Vector, parameters: Iterable[Tensor]) -> list[Tensor]:
    """A gradient's tensors in the order of `parameters`, with zeros for the absent ones."""
    return [vector[p] if p in vector else torch.zeros_like(p) for p in parameters]


def accumulate(total: Vector, term: Vector, weight: float) -> None:
    """total += weight · term."""
    for parameter in term.keys() - total.keys():
        total[parameter] = torch.zeros_like(parameter)
    if term:
        torch._foreach_add_([total[p] for p in term], list(term.values()), alpha=weight)


def flatten(tensors: Iterable[Tensor]) -> Tensor:
    return torch.cat([tensor.reshape(-1) for tensor in tensors])


def unflatten(flat: Tensor, parameters: Sequence[Tensor]) -> Vector:
    """Each parameter's part of `flat`, with its dtype and on its device, in one transfer."""
    if len(kinds := {(p.dtype, p.device) for p in parameters}) == 1:
        dtype, device = kinds.pop()
        flat = send(flat.to(dtype), device)
    pieces = zip(parameters, flat.split([p.numel() for p in parameters]), strict=True)
    return {p: send(piece.view(p.shape).to(p.dtype), p.device) for p, piece in pieces}


def send(tensor: Tensor, device: torch.device) -> Tensor:
    """Copy to the device, and from the host without waiting for the device's earlier work."""
    if not tensor.is_cpu or device.type in ("cpu", "mps"):  # MPS would read it after it is freed
        return tensor.to(device)
    return (tensor.pin_memory() if device.type == "cuda" else tensor).to(device, non_blocking=True)


def norm(tensors: Sequence[Tensor]) -> Tensor:
    """The Euclidean norm of all the entries together, without leaving the device."""
    device = tensors[0].device
    return torch.stack([each.to(device) for each in torch._foreach_norm(list(tensors))]).norm()


def clip_(tensors: Sequence[Tensor], max_norm: float) -> None:
    """Scale the tensors down to a norm of `max_norm`, as `clip_grad_norm_` does."""
    scale = (max_norm / (norm(tensors) + 1e-6)).clamp(max=1.0)
    for tensor in tensors:
        tensor.mul_(scale.to(tensor.device))
