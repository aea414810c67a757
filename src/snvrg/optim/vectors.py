"""Points and gradients, held as one tensor for each parameter."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from snvrg.compat import is_sharded

Vector = dict[Tensor, Tensor]
"""A tensor for each parameter. In a gradient, a parameter that the loss did not use is absent."""


def entries(vector: Vector, parameters: Iterable[Tensor]) -> list[Tensor]:
    """A gradient's tensors in the order of `parameters`, with zeros for the absent ones."""
    found = ((p, vector.get(p)) for p in parameters)
    return [torch.zeros_like(p) if value is None else value for p, value in found]


def accumulate(total: Vector, term: Vector, weight: float) -> None:
    """total += weight · term."""
    for parameter in term.keys() - total.keys():
        total[parameter] = torch.zeros_like(parameter)
    if any(value.requires_grad for value in term.values()):  # torch 2.0's foreach drops a graph
        total.update({p: total[p].add(value, alpha=weight) for p, value in term.items()})
    elif term:
        torch._foreach_add_([total[p] for p in term], list(term.values()), alpha=weight)


def dimension(parameters: Iterable[Tensor]) -> int:
    """How many real numbers they hold."""
    return sum(p.numel() * (2 if p.is_complex() else 1) for p in parameters)


def flatten(tensors: Iterable[Tensor]) -> Tensor:
    """One real vector, with all shards, and with two entries for a complex number."""
    return torch.cat([as_real(_gathered(tensor)).reshape(-1) for tensor in tensors])


def unflatten(flat: Tensor, parameters: Sequence[Tensor]) -> Vector:
    """Each parameter's part of `flat`, with its dtype and on its device, in one transfer."""
    kinds = {(p.real.dtype, p.device) for p in parameters}
    if len(kinds) == 1:
        dtype, device = kinds.pop()
        flat = send(flat.to(dtype), device)
    pieces = zip(parameters, flat.split([dimension([p]) for p in parameters]), strict=True)
    return {p: _like(p, piece) for p, piece in pieces}


def _like(parameter: Any, piece: Tensor) -> Tensor:
    if parameter.is_complex():
        piece = torch.complex(piece[::2], piece[1::2])
    piece = send(piece.view(parameter.shape).to(parameter.dtype), parameter.device)
    if not is_sharded(parameter):
        return piece
    from torch.distributed.tensor import distribute_tensor

    return distribute_tensor(piece, parameter.device_mesh, parameter.placements)


def as_real(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def _gathered(tensor: Any) -> Tensor:
    return tensor.full_tensor() if is_sharded(tensor) else tensor


def dot(first: Sequence[Tensor], second: Sequence[Tensor]) -> Tensor:
    """The real inner product of all the entries together. Shards stay where they are."""
    if not any(map(is_sharded, first)):
        return flatten(first) @ flatten(second)
    pairs = zip(first, second, strict=True)
    return flatten((a.conj() * b).real.sum() for a, b in pairs).sum()


def send(tensor: Tensor, device: torch.device) -> Tensor:
    """Copy to the device, and from the host without waiting for the device's earlier work."""
    if not tensor.is_cpu or device.type in ("cpu", "mps"):  # MPS would read it after it is freed
        return tensor.to(device)
    if device.type == "cuda" and tensor.layout == torch.strided:
        if 0 in tensor.stride():  # an expanded tensor cannot be pinned
            tensor = tensor.contiguous()
        tensor = tensor.pin_memory()
    return tensor.to(device, non_blocking=True)


def norm(tensors: Sequence[Tensor]) -> Tensor:
    """The Euclidean norm of all the entries together, without leaving the device."""
    device = tensors[0].device
    norms = torch._foreach_norm(list(tensors))
    return torch.stack([_gathered(each).to(device) for each in norms]).norm()


def clip_(tensors: Sequence[Tensor], max_norm: float) -> None:
    """Scale the tensors down to a norm of `max_norm`, as `clip_grad_norm_` does."""
    scale = (max_norm / (norm(tensors) + 1e-6)).clamp(max=1.0)
    for tensor in tensors:
        tensor.mul_(scale.to(tensor.device))
