# One linear layer, with a nonconvex penalty on its weights and biases.
name: logistic
_target_: snvrg.models.logistic.PenalizedLogistic
strength: 0.1  # λ of the penalty λ·Σ w²/(1 + w²)
