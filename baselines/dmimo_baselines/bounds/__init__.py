"""Figures that search over every subset of the stations. They are computed, not rolled out."""
