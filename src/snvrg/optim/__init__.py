"""The algorithms. They need only torch and NumPy, and neither log, measure nor save."""
