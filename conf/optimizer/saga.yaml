# SAGA (Defazio, Bach and Lacoste-Julien, 2014), for our linear models.
name: saga
_target_: snvrg.training.methods.solvers.SAGA
weight_decay: 0.0
tolerance: null  # of the full gradient's norm; by default a test that follows the loss's units
lr: null  # by default from the largest sample's smoothness
