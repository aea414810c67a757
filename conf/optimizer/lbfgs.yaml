# L-BFGS on all samples, with a line search (Liu and Nocedal, 1989).
name: lbfgs
_target_: snvrg.training.methods.solvers.LBFGS
weight_decay: 0.0
tolerance: 1.0e-6  # it stops at this norm of the full gradient
memory: 20
precondition: false  # true: with the preconditioner of optimizer=auto
