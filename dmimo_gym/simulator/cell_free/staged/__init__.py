"""Running stages in NumPy, where the kernels do not have them."""
