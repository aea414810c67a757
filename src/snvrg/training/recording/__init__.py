"""Where a run's rows go: its folder, W&B and Lightning's loggers."""
