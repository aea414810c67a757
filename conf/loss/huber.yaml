# Huber's loss: r²/2 for a small residual r, and linear for a large one.
name: huber
_target_: snvrg.models.losses.huber
delta: 1.0  # where it turns from squared to linear, in the units of the targets as trained on
