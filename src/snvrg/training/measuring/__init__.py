"""A closer look at a run than its rows give, outside its counted cost and time."""
