# Cross-entropy for classes, and the squared loss for numbers.
name: auto
_target_: snvrg.models.losses.auto
