"""Trying the model, the loss and the optimizer on a few samples, before any training."""
