# A constant step size.
name: none
_target_: snvrg.training.decay.Decay
