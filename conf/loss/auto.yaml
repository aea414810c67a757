# A LightningModule's own loss. Otherwise cross-entropy for classes, and squared for numbers.
name: auto
_target_: snvrg.models.losses.auto
