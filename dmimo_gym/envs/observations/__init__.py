"""What a policy sees: the fields, their bounds, and the kernels that fill them."""
