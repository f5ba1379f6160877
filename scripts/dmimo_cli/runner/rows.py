"""Results as rows of a tidy table."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dmimo_cli.runner.job import Result
from dmimo_gym.evaluation import mean_interval, ordered_mean_interval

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
    if result.get("power_ci"):
        row |= {
            "power_w": result["power_w"],
            "power_ci_low": result["power_ci"][0],
            "power_ci_high": result["power_ci"][1],
        }
        row |= {f"{name}_w": watts for name, watts in result["power_parts_w"].items()} | {
            "given_up_share": result["given_up_share"]
        }
    intervals = result.get("violation_ci", [])
    by_user = {
        "violation_rate": result.get("violation_rate", []),
        "violation_ci_low": [low for low, _ in intervals],
        "violation_ci_high": [high for _, high in intervals],
        "mean_delay_ms": result.get("mean_delay_ms", []),
    }
    # Results that an earlier release stored lack the following, and then their table has no such columns.
    if "late_share" in result:
        by_user |= {
            "late_share": result["late_share"],
            "late_share_ci_low": [low for low, _ in result["late_share_ci"]],
            "late_share_ci_high": [high for _, high in result["late_share_ci"]],
            "dropped_share": result["dropped_share"],
        }
    for period, rates in (result.get("by_period") or {}).items():
        by_user |= {f"{name}_{period}": rates[name] for name in ("violation_rate", "late_share")}
    row |= {"energy_kwh_per_day": energy} if (energy := result.get("energy_kwh_per_day")) else {}
    row |= {name: max(values, default=None) for name, values in by_user.items()}
    row |= {name: result.get(name) for name in _SCALARS}
    row |= {
        name: result[name]
        for name in ("actions", "verdict_reason", "pooled", "layouts", "frames_to_settle", "gap_to_floor")
        if name in result
    }
    row |= {"warnings": " ".join(result["warnings"])} if "warnings" in result else {}
    if len(intervals) > 1:
        row |= {
            f"{name}_user{user}": value
            for name, values in by_user.items()
            for user, value in enumerate(values, start=1)
        }
    return row


def columns_of(rows: Sequence[dict[str, Any]]) -> list[str]:
    return list(dict.fromkeys(name for row in rows for name in row))


def gap_to_floor(result: Result, floor: Result | None) -> float | None:
    return float(result["usage"] / floor["usage"] - 1) if "usage" in result and floor and floor.get("usage") else None


def best_rule(results: dict[str, Result]) -> str | None:
    """Of these rules, the cheapest that meets the target. If none is shown to, the cheapest that may."""
    usable = {name: each for name, each in results.items() if each.get("verdict") != "misses" and "batch_costs" in each}
    return min(
        usable,
        key=lambda name: (usable[name]["verdict"] != "meets", np.mean(usable[name]["batch_costs"])),
        default=None,
    )


def paired_difference(result: Result, other: Result) -> tuple[float, tuple[float, float]] | None:
    """Of their costs, with its 95% interval. Both met the same layouts and channels, so what those add cancels."""
    own, theirs = (each.get("batch_costs", ()) for each in (result, other))
    if len(own) != len(theirs) or len(own) < 2 or result["frames"] != other["frames"]:
        return None
    differences = np.subtract(own, theirs)
    interval = ordered_mean_interval if result.get("by_period") else mean_interval
    return float(differences.mean()), interval(differences, 0.95)


def with_difference(result: Result, rule: Result | None) -> Result:
    difference, interval = (rule and paired_difference(result, rule)) or (None, None)
    return result | {"difference": difference, "difference_ci": interval and list(interval)}


def periods_of(result: Result) -> dict[str, Result]:
    """The rates that the verdict rests on. Without a day there is one period, with no name."""
    return result.get("by_period") or {"": result}


def verdict_text(result: Result) -> str:
    return str(result.get("verdict", "")) + " (pooled)" * bool(result.get("pooled"))


def difference_text(
    difference: float | None, interval: Sequence[float] | None, is_reference: bool, digits: int = 2
) -> str:
    if is_reference or difference is None or interval is None:
        return "0" * is_reference
    return f"{difference:+z.{digits}f} ± {interval[1] - difference:.{digits}f}"
