name: halving
_target_: snvrg.training.decay.StepDecay
every: 1
gamma: 0.5
