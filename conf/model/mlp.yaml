# Layers of ReLU units.
name: mlp
_target_: snvrg.models.mlp.MLP
hidden: [128]  # the hidden layers' widths
