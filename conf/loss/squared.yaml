# r²/2. Classes become one-hot targets.
name: squared
_target_: snvrg.models.losses.squared
