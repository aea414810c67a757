"""The Lightning callbacks of a run: ours, and the checks of a user's."""
