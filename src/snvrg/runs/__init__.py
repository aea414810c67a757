"""A run's folder: its format, its checkpoint, and the model and predictions that it holds."""
