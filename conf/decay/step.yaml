# The paper's drops of the step size.
name: step
_target_: snvrg.training.decay.StepDecay
every: 20
gamma: 0.1
unit: epochs
