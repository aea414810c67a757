# SAGA (Defazio, Bach and Lacoste-Julien, 2014), for our linear models.
name: saga
_target_: snvrg.training.methods.solvers.SAGA
weight_decay: 0.0
tolerance: 1.0e-6  # it stops at this norm of the full gradient
lr: null  # by default from the largest sample's smoothness
