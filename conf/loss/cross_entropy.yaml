name: cross_entropy
_target_: snvrg.models.losses.cross_entropy
