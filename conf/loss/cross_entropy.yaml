# −log p, for the right class's probability p.
name: cross_entropy
_target_: snvrg.models.losses.cross_entropy
