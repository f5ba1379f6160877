"""Why a baseline can fail to exist."""

import decimal
from collections.abc import Sequence

from dmimo_gym import Scenario
from dmimo_gym.scenario import derived


class InfeasibleError(ValueError):
    """The load cannot be carried.

    `max_load_kbps` holds the largest loads that can, one for each user: the given ones times `max_scale`.
    """

    def __init__(self, message: str, max_scale: float = 0.0, max_load_kbps: tuple[float, ...] = ()) -> None:
        super().__init__(message)
        self.max_scale = max_scale
        self.max_load_kbps = max_load_kbps


class CalibrationError(RuntimeError):
    """The search for a baseline's settings did not converge, so there is no policy to trust."""


def infeasible(
    scheme: str, scenario: Scenario, scale: float, condition: str = "at this delay target"
) -> InfeasibleError:
    """The error for loads of which only `scale` times can be carried."""
    for user in derived.users_without_a_path(scenario):
        cause = "has no channel: every one of its links is blocked, or far too weak. Check its gains, or remove it"
        return InfeasibleError(f"The load cannot be carried, because user {user + 1} {cause}.")
    # Rounded down, so that the figure in the message can be typed in and works.
    loads = tuple(_round_down(load * scale) for load in scenario.load_kbps)
    scaling = f", {_round_down(scale):g} times the loads" if len(loads) > 1 else ""
    return InfeasibleError(
        f"load_kbps={format_loads(scenario.load_kbps)} is more than {scheme} can carry {condition} with all "
        f"{len(scenario.stations)} stations on (at most {format_loads(loads)} kbps{scaling}). "
        "Lower the load, or raise p_ref or kappa.",
        scale,
        loads,
    )


def format_loads(loads: Sequence[float]) -> str:
    return f"{loads[0]:g}" if len(set(loads)) == 1 else ",".join(f"{load:g}" for load in loads)


def _round_down(value: float) -> float:
    return float(decimal.Context(prec=4, rounding=decimal.ROUND_FLOOR).create_decimal(value))
