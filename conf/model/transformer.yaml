# A causal transformer over bytes.
name: transformer
_target_: snvrg.models.transformer.Transformer
width: 64  # the size of a byte's vector
depth: 2  # the number of blocks
heads: 4  # the attention heads of each block
dropout: 0.0  # the share of units that are dropped
