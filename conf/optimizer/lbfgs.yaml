# L-BFGS on all samples, with a line search (Liu and Nocedal, 1989).
name: lbfgs
_target_: snvrg.training.methods.solvers.LBFGS
weight_decay: 0.0
tolerance: null  # of the full gradient's norm; by default a test that follows the loss's units
memory: 20
precondition: false  # true: with the preconditioner of optimizer=auto
