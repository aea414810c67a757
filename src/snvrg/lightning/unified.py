"""The public classes, for the package `lightning`."""

# The shared behaviour is typed against the other package, whose classes are these ones' twins.
# mypy: disable-error-code="misc"

import lightning.pytorch as pl

from snvrg.lightning.data_module import Batching
from snvrg.lightning.hooks import Hooks
from snvrg.lightning.nested_module import Stepping


class NestedHooks(Hooks, pl.Callback):
    pass


class NestedModule(Stepping, pl.LightningModule):
    __doc__ = Stepping.__doc__
    _nested_hooks = NestedHooks


class NestedDataModule(Batching, pl.LightningDataModule):
    __doc__ = Batching.__doc__
