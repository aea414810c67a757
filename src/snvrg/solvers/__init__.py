"""Optimizers that hold their whole problem, choose their own steps, and know when to stop."""
