"""The baseline that sees the backlog, and uses no neural network."""
