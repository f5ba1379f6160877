"""The figures and the claims of Section VI of the paper."""
