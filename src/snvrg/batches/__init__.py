"""From a dataset and some indices to a batch as the model takes it, and to its loss."""
