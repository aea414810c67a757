"""SNVRG under a stock Lightning `Trainer`: `NestedModule` and `NestedDataModule`.

Lightning comes as two packages, and a `Trainer` takes only its own package's modules. These names
are for the one that the program imported first, and by default for `pytorch_lightning`. To choose,
import them from `snvrg.lightning.standalone` or, for `lightning.pytorch`, `.unified`.
"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from snvrg.lightning.standalone import NestedDataModule, NestedModule

__all__ = ["NestedDataModule", "NestedModule"]
_PACKAGES = {"pytorch_lightning": "standalone", "lightning.pytorch": "unified"}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'snvrg.lightning' has no attribute {name!r}")
    first = next((each for each in list(sys.modules) if each in _PACKAGES), "pytorch_lightning")
    return getattr(import_module(f"snvrg.lightning.{_PACKAGES[first]}"), name)
