# Half a cosine, down to 0 or to `floor` at the end of the budget.
name: cosine
_target_: snvrg.training.decay.CosineDecay
