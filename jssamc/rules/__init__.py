"""The weight updates: the paper's, that of `adaptive`, and the general algorithm."""
