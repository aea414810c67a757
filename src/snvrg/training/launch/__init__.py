"""Where a run executes: its devices, its ranks and the signals that stop it."""
