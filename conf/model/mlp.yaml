name: mlp
_target_: snvrg.models.mlp.MLP
hidden: [128]
