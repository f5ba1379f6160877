"""What it takes to write a policy. Our own baselines are built on it."""
