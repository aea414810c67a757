# A constant step size with a final cooldown (Hägele et al., 2024).
name: wsd
_target_: snvrg.training.decay.Cooldown
cooldown: 0.2
shape: linear
floor: 0.0
