"""The public classes, for the package `pytorch_lightning`."""

import pytorch_lightning as pl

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
