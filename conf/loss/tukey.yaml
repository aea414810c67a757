# Tukey's biweight: nonconvex, and flat for outliers.
name: tukey
_target_: snvrg.models.losses.tukey
c: 4.685  # where it becomes flat, in the units of the targets as trained on
