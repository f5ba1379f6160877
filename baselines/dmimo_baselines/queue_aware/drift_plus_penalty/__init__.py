"""Drift-plus-penalty: each frame, minimise the usage plus a convex cost of each user's next backlog."""
