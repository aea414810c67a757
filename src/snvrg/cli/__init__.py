"""The entry points. Hydra config objects stop here."""
