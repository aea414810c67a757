"""Any text file, as windows of bytes whose targets are the bytes that follow.

This is written as a user's dataset would be, with no class of ours.
"""

import hashlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np


@dataclass(frozen=True)
class ByteWindows:
    """The `windows` of `context` bytes each. The file is read one window at a time."""

    path: Path
    context: int
    windows: range
    num_classes = 256

    def __len__(self) -> int:
        return len(self.windows)

    def __getitem__(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        start = self.windows[index] * self.context
        window = np.fromfile(self.path, np.uint8, self.context + 1, offset=start).astype(np.int64)
        return window[:-1], window[1:]

    def fingerprint(self) -> str:
        digest, left = hashlib.sha256(), len(self) * self.context + 1
        with self.path.open("rb") as stream:
            stream.seek(self.windows.start * self.context)
            while block := stream.read(min(left, 2**24)):
                digest.update(block)
                left -= len(block)
        return digest.hexdigest()


def byte_windows(
    path: str | None, context: int = 64, val_fraction: float = 0.05, test_fraction: float = 0.05
) -> dict[str, ByteWindows]:
    """The file's start is for training, and its end for validation and then for testing."""
    if path is None:
        raise ValueError("dataset.path needs a value")
    if type(context) is not int or context < 1:
        raise ValueError(f"dataset.context={context} must be a whole number above 0")
    file = Path(path)
    with file.open("rb") as stream:
        if stream.read(6).startswith((b"\x1f\x8b", b"BZh9", b"\xfd7zXZ", b"PK\x03\x04")):
            raise ValueError(f"{file} is compressed. Unpack it")
    count = max(0, file.stat().st_size - 1) // context
    test = count - round(test_fraction * count)
    val = test - round(val_fraction * count)
    if val < 1:
        raise ValueError(f"{file} is too short for a window of dataset.context={context} bytes")
    parts = {"train": range(val), "val": range(val, test), "test": range(test, count)}
    return {name: ByteWindows(file, context, windows) for name, windows in parts.items()}


def python_docs(windows: int = 1000, context: int = 32) -> dict[str, ByteWindows]:
    """The start of the language reference that ships with Python. It differs among versions."""
    from pydoc_data import topics

    whole = byte_windows(topics.__file__, context, 0, 0)["train"]
    if type(windows) is not int or not 10 <= windows <= len(whole) / 1.1:
        raise ValueError(f"dataset.windows={windows} must be from 10 to {int(len(whole) / 1.1)}")
    parts = {"train": range(windows), "val": range(windows, windows + windows // 10)}
    return {name: ByteWindows(whole.path, context, each) for name, each in parts.items()}
