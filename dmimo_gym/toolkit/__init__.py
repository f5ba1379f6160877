"""What it takes to write a policy. Our own baselines are built on it."""

from dmimo_gym.toolkit.kit import Toolkit

__all__ = ["Toolkit"]
