"""The public classes, for the package `lightning`."""

# The shared behaviour is typed against the other package, whose classes are these ones' twins.
# mypy: disable-error-code="misc"

import lightning.pytorch as pl

from snvrg.lightning.data_module import NestedDataModuleBase
from snvrg.lightning.hooks import Hooks
from snvrg.lightning.nested_module import NestedModuleBase


class NestedHooks(Hooks, pl.Callback):
    pass


class NestedModule(NestedModuleBase, pl.LightningModule):
    __doc__ = NestedModuleBase.__doc__
    _nested_hooks = NestedHooks


class NestedDataModule(NestedDataModuleBase, pl.LightningDataModule):
    __doc__ = NestedDataModuleBase.__doc__
