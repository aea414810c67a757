# One linear layer.
name: linear
_target_: snvrg.models.mlp.MLP
