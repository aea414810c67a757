# One minus the right class's probability: nonconvex, and bounded.
name: sigmoid
_target_: snvrg.models.losses.sigmoid
