"""LookAhead's constants. `scripts/fit_look_ahead.py` fits them, and writes fitted.json."""

import json
import math
from pathlib import Path
from typing import NamedTuple, Self

from dmimo_gym import CellFreeScenario
from dmimo_gym.scenario import derived

FITTED = Path(__file__).with_name("fitted.json")
_DOUBTS = {"trust": 0.8, "carried_now": 0.8, "carried_later": 0.62, "weakness": 0.84}  # For each unit of care above 1.
# The quiet hours have so few users that an evaluation's interval is wide, and it must still lie under the target.
# Their late data is mostly that of users far from any awake station, so more stations on standby help most.
LEAST_NIGHT_CARE, _NIGHT_STANDBY = 1.0, 1.5


class Constants(NamedTuple):
    """All are positive. Prices are in stations at full load, and data is in frames of 1 nat/s/Hz.

    The defaults are where a fit starts. A name with `next_` is for the plan of the next frame, which decides who wakes.
    Agents store them in this order, so a new one goes last, with a default that changes nothing.
    """

    # The price of leaving data that may wait 0, 1, 2, 3, and 4 or more frames.
    price_0: float = 2.5
    price_1: float = 1.3
    price_2: float = 0.35
    price_3: float = 0.18
    price_4: float = 0.15
    next_price_0: float = 2.5
    next_price_1: float = 1.3
    next_price_2: float = 0.35
    next_price_3: float = 0.2
    # The price of the square of what is left, over the user's rate from the whole cover and the frames that remain.
    crowding: float = 0.2
    next_crowding: float = 0.2
    # The price of missing a deadline in this frame, and of leaving the frame after it more than it can carry.
    miss_0: float = 20.0
    miss_1: float = 3.0
    next_miss_0: float = 20.0
    next_miss_1: float = 3.0
    carried_later: float = 0.2  # What that frame carries, as a share of the user's rate from the whole cover.
    weakness: float = 0.6  # A user's prices go as that rate to minus this power: a weak user's bit takes longer.
    trust: float = 0.9  # The share of an expected rate that is counted on.
    carried_now: float = 0.85  # The share of this frame's rates that the plan for the next frame counts on.
    spread: float = 0.7  # Of a rate, times the root of its diversity.
    smoothing: float = 1.0  # Of what is left, in spreads.
    # The factors on what it costs to wake a dozing station for the next frame, and to hold an idle one ready.
    wake_cost: float = 1.0
    hold_cost: float = 1.0
    cover_margin: float = 0.9  # On the users' weights in the choice of the cover.
    # With the power action, the level at which stations are compared. With micro sleep, the factor on the airtime.
    level: float = 0.7
    airtime: float = 1.1
    # The rest are fitted in the city alone. Its cover's hold everywhere, and the others only there.
    patience: float = 0.559  # The price of data that may wait n > 4 frames is `price_4` x (4 / n) to this power.
    leniency: float = 1.15  # A user's miss costs (the lowest target / its own) to this power times as much.
    # Those of the cover that follows the users. following.py has its formula.
    cover_airtime: float = 4.0
    cover_risk: float = 3.0
    cover_floor: float = 1.0
    haste: float = 0.2  # A user's terms go as its bound to minus this power.
    standby: float = 8.0  # The risk of all the newcomers on a square of 500 m.
    standby_floor: float = 0.5
    inertia: float = 0.15  # What waking a station must save.
    # A ratio r that was never measured is taken for `hope` x 100 x (r / 100) to `hope_power`.
    hope: float = 6.0
    hope_power: float = 0.9
    waking_hope: float = 0.7
    # With micro sleep, the users whose queues take longer than this to empty may be left out all at once.
    long_frames: float = math.inf
    # Choices are compared with each user's power at `level` x (100 / its signal-to-noise ratio) to this power.
    power_slope: float = 0.0

    def careful(self, care: float) -> Self:
        """A larger cover and higher prices. 0 changes nothing.

        Above 1 it also expects less, above all of later frames, and lets strong users wait less. With few antennas,
        their rates are no surer than the weak ones'.
        """
        prices = {name: value * 2 ** (care / 4) for name, value in self._asdict().items() if "price" in name}
        misses = {name: value * 2**care for name, value in self._asdict().items() if "miss" in name}
        trusts = {name: getattr(self, name) * factor ** max(care - 1, 0) for name, factor in _DOUBTS.items()}
        covers = {name: getattr(self, name) * 1.5**care for name in ("cover_margin", "cover_risk", "standby")}
        return self._replace(**covers, **prices, **misses, **trusts)

    def at_night(self, care: float = LEAST_NIGHT_CARE) -> Self:
        """For the quiet hours of a day."""
        return self._replace(standby=self.standby * _NIGHT_STANDBY).careful(care)


CITY_VARIANT, _NAMES = "city", Constants._fields
FITTED_EVERYWHERE = _NAMES[: _NAMES.index("patience")]
_FOLLOWING = _NAMES[_NAMES.index("cover_airtime") : _NAMES.index("long_frames")]


def variant_of(scenario: CellFreeScenario) -> str:
    """Each has its own fit."""
    parts = ["mode", *["power"] * ("power" in scenario.control), *["micro_sleep"] * scenario.micro_sleep]
    return CITY_VARIANT if len(parts) == 3 and derived.is_mobile(scenario) else "+".join(parts)


def stored_fits() -> dict[str, dict[str, float]]:
    return dict(json.loads(FITTED.read_text(encoding="utf-8")))


def fitted(variant: str) -> Constants:
    fits = stored_fits()
    return Constants(**{name: fits[CITY_VARIANT][name] for name in _FOLLOWING} | fits[variant])
