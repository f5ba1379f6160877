"""Steady-state measurement of a policy."""
