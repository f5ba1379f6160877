"""Measuring a policy in its steady state: `measurement.py` runs it, and `report.py` is the result."""
