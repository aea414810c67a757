name: cosine
_target_: snvrg.training.decay.CosineDecay
