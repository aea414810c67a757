# Variance reduction with nothing to tune, for smooth problems.
name: auto
_target_: snvrg.training.methods.solvers.Auto
weight_decay: 0.0
tolerance: null  # of the full gradient's norm; by default a test that follows the loss's units
levels: 1
