"""A day's result by the hour."""

from typing import Any

import numpy as np

from dmimo_gym.arrays import Floats
from dmimo_gym.scenario import Task, derived


def by_hour(by_layout: dict[str, Floats], task: Task) -> dict[str, Any]:
    """For each hour that has a layout: its start, the watts, and each user's violation rate, pooled with its likes."""
    hours, index = np.unique(by_layout["hour"].astype(np.int64), return_inverse=True)
    in_hour = (np.arange(len(hours))[:, None] == index).astype(np.float64)
    group, present = derived.interchangeable_users(task.scenario), by_layout["present_share"]
    is_alike = group[:, None] == group
    late, frames = (in_hour @ each @ is_alike for each in (by_layout["violation_rate"] * present, present))
    return {
        "hour": hours.tolist(),
        "power_w": (in_hour @ by_layout["power_w"] / in_hour.sum(axis=1)).tolist(),
        "violation_rate": (late / np.maximum(frames, 1e-300)).tolist(),
    }
