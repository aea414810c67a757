# The model gets the whole sample, labels included, and returns its loss.
name: model
_target_: snvrg.models.losses.of_model
