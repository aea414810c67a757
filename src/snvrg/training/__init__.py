"""One run: its settings, the Lightning loop, its measurements and its folder."""
