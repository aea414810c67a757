# Variance reduction with nothing to tune, for smooth problems.
name: auto
_target_: snvrg.training.methods.solvers.Auto
weight_decay: 0.0
tolerance: 1.0e-6  # it stops at this norm of the full gradient
levels: 1
