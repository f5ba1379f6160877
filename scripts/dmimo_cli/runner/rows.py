"""Results as rows of a tidy table."""

from collections.abc import Sequence
from typing import Any

from dmimo_cli.runner.job import Result

_SCALARS = ("verdict", "mean_power", "mean_reward", "interfering_range_m2", "frames", "tightening", "reason")


def flatten(result: Result) -> dict[str, Any]:
    """Plain cells. With several users, the bare columns hold the highest of them, and `_user1` and so on hold each."""
    low, high = result.get("usage_ci", (None, None))
    row = {
        "status": result["status"],
        "usage": result.get("usage"),
        "usage_ci_low": low,
        "usage_ci_high": high,
    }
    intervals = result.get("violation_ci", [])
    by_user = {
        "violation_rate": result.get("violation_rate", []),
        "violation_ci_low": [low for low, _ in intervals],
        "violation_ci_high": [high for _, high in intervals],
        "mean_delay_ms": result.get("mean_delay_ms", []),
    }
    row |= {name: max(values, default=None) for name, values in by_user.items()}
    row |= {name: result.get(name) for name in _SCALARS}
    if len(intervals) > 1:
        row |= {
            f"{name}_user{user}": value
            for name, values in by_user.items()
            for user, value in enumerate(values, start=1)
        }
    return row


def columns_of(rows: Sequence[dict[str, Any]]) -> list[str]:
    return list(dict.fromkeys(name for row in rows for name in row))
