"""Pickles objects so that their tensors and arrays take no more room than they do in memory.

Plain pickle writes a tensor's whole storage for each view of it, and each of an array's
overlapping windows by itself. Here the bytes that they cover come first, once. A table of the
views follows, and then the objects, in which each view is its number.
"""

import ctypes
import io
import pickle
import struct
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, BinaryIO

import cloudpickle
import numpy as np
import torch
from torch import Tensor

from snvrg.runs.frozen import is_plain

ALIGNMENT = 64
"""Bytes keep their address modulo this, since a kernel's rounding may depend on it."""
_SIZE = struct.Struct("<Q")

Array = Tensor | np.ndarray


def dump(objects: Any, stream: BinaryIO, most_bytes: float) -> None:
    """It raises `MemoryError` before it would copy more than `most_bytes`, as of a memory map."""
    pickled = io.BytesIO()
    pickler = _Pickler(pickled, most_bytes)
    pickler.dump(objects)
    regions = _regions(pickler.arrays)
    pickler.spend(sum(region.size for region in regions))

    stream.write(_SIZE.pack(0))
    origin = stream.tell()
    places: dict[int, tuple[Any, ...]] = {}
    for region in regions:
        places.update(region.write(stream, origin))
    end = stream.tell()
    stream.seek(origin - _SIZE.size)
    stream.write(_SIZE.pack(end - origin))
    stream.seek(end)
    pickle.dump([places[id(each)] for each in pickler.arrays], stream)
    stream.write(pickled.getbuffer())


def load(stream: io.BufferedReader) -> Any:
    (size,) = _SIZE.unpack(stream.read(_SIZE.size))
    memory = torch.empty(size, dtype=torch.uint8, device="cpu").numpy()  # torch aligns it
    stream.readinto(memory.data)
    arrays = [_view(memory, *place) for place in pickle.load(stream)]
    return _Unpickler(stream, arrays).load()


class _Pickler(cloudpickle.Pickler):
    def __init__(self, stream: BinaryIO, most_bytes: float) -> None:
        super().__init__(stream)
        self.arrays: list[Array] = []
        self._numbers: dict[int, int] = {}
        self._bytes_left = most_bytes

    def persistent_id(self, value: Any) -> int | None:
        if not _is_only_bytes(value):
            return None
        if id(value) not in self._numbers:
            self._numbers[id(value)] = len(self.arrays)
            self.arrays.append(value)
        return self._numbers[id(value)]

    def reducer_override(self, value: Any) -> Any:
        """Other kinds go as they always do."""
        if isinstance(value, np.ndarray):
            self.spend(value.nbytes)
        elif isinstance(value, Tensor) and not isinstance(value, torch.nn.Parameter):
            is_dense = value.layout == torch.strided  # a sparse one pickles dense ones
            self.spend(value.untyped_storage().nbytes() if is_dense else 0)
        return super().reducer_override(value)

    def spend(self, size: int) -> None:
        self._bytes_left -= size
        if self._bytes_left < 0:
            raise MemoryError("their data is too large to be copied")


class _Unpickler(pickle.Unpickler):
    def __init__(self, stream: BinaryIO, arrays: Sequence[Array]) -> None:
        super().__init__(stream)
        self._arrays = arrays

    def persistent_load(self, number: int) -> Array:
        return self._arrays[number]


def _is_only_bytes(value: Any) -> bool:
    """A `Parameter` pickles its `data`, which then is."""
    if type(value) is Tensor:
        return is_plain(value) and not (value.requires_grad or vars(value)) and value.numel() > 0
    return type(value) in (np.ndarray, np.memmap) and not value.dtype.hasobject and value.nbytes > 0


@dataclass
class _Region:
    """Arrays that overlap, between two addresses."""

    start: int
    end: int
    arrays: list[Array]

    @property
    def size(self) -> int:
        """A column's own copy is smaller than the table that it spans."""
        copies = sum(map(_own_size, self.arrays))
        return min(self.end - self.start, copies) if self._is_on_the_host else copies

    @property
    def _is_on_the_host(self) -> bool:
        return all(isinstance(each, np.ndarray) or each.is_cpu for each in self.arrays)

    def write(self, stream: BinaryIO, origin: int) -> Iterator[tuple[int, tuple[Any, ...]]]:
        """Gives each array's `id` with the arguments of its `_view`."""
        if self._is_on_the_host and self.size == self.end - self.start:
            shift = _write_memory(self.start, self.end, stream, origin)
            for array in self.arrays:
                yield id(array), _place(array, shift, _device_of(array))
            return
        for array in self.arrays:
            copy = array.cpu().contiguous() if isinstance(array, Tensor) else array.copy()
            shift = _write_memory(*_bounds(copy), stream, origin)
            yield id(array), _place(copy, shift, _device_of(array))


def _regions(arrays: Sequence[Array]) -> list[_Region]:
    regions: list[_Region] = []
    for array in sorted(arrays, key=_bounds):
        start, end = _bounds(array)
        if regions and start < regions[-1].end:
            regions[-1].end = max(regions[-1].end, end)
            regions[-1].arrays.append(array)
        else:
            regions.append(_Region(start, end, [array]))
    return regions


def _write_memory(start: int, end: int, stream: BinaryIO, origin: int) -> int:
    """Returns what to add to an address there to get its distance from the stream's `origin`."""
    stream.write(bytes((start - stream.tell() + origin) % ALIGNMENT))
    shift = stream.tell() - origin - start
    stream.write((ctypes.c_char * (end - start)).from_address(start))
    return shift


def _layout(array: Array) -> tuple[int, tuple[int, ...], int]:
    """The address of its first element, its strides, and an element's size, all in bytes."""
    if isinstance(array, np.ndarray):
        return array.ctypes.data, array.strides, array.itemsize
    size = array.element_size()
    return array.data_ptr(), tuple(size * stride for stride in array.stride()), size


def _bounds(array: Array) -> tuple[int, int]:
    first, strides, size = _layout(array)
    reaches = [(length - 1) * stride for length, stride in zip(array.shape, strides, strict=True)]
    start = first + sum(reach for reach in reaches if reach < 0)
    return start, start + sum(map(abs, reaches)) + size


def _own_size(array: Array) -> int:
    return array.nbytes if isinstance(array, np.ndarray) else array.numel() * array.element_size()


def _device_of(array: Array) -> str | None:
    return sys.intern(str(array.device)) if isinstance(array, Tensor) else None


def _place(array: Array, shift: int, device: str | None) -> tuple[Any, ...]:
    first, strides, _ = _layout(array)
    end = _bounds(array)[1]
    return first + shift, end + shift, array.dtype, tuple(array.shape), strides, device


def _view(
    memory: np.ndarray,
    first: int,
    end: int,
    dtype: Any,
    shape: tuple[int, ...],
    strides: tuple[int, ...],
    device: str | None,
) -> Array:
    """A tensor's storage is only what it spans, so that saving it does not save all `memory`."""
    if device is None:
        return np.ndarray(shape, dtype, memory, first, strides)
    flat = torch.frombuffer(memory[first:end], dtype=dtype)
    steps = [stride // flat.element_size() for stride in strides]
    return flat.as_strided(shape, steps).to(device)
