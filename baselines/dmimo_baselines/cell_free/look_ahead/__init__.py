"""LookAhead: the best rule without a neural network for the cell-free family."""
