# Two classes, and one weight vector. For the penalty λ/2·‖w‖², set optimizer.weight_decay.
name: binary
_target_: snvrg.models.logistic.BinaryLogistic
strength: 0.0  # λ of the nonconvex penalty λ·Σ w²/(1 + w²)
bias: false  # whether it has a bias
