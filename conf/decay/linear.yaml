# A straight line, down to `floor` at the end of the budget.
name: linear
_target_: snvrg.training.decay.Cooldown
floor: 0.0
