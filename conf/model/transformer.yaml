name: transformer
_target_: snvrg.models.transformer.Transformer
width: 64
depth: 2
heads: 4
dropout: 0.0
