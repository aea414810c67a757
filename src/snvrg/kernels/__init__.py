"""The loops that Numba compiles. It is slow to import, so they are imported where needed."""
