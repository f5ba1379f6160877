"""The schemes of Du and Zhang, each in a file of its own name."""
