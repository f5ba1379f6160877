"""LookAhead's constants, and how an agent may change them for one decision.

`scripts/fit_look_ahead.py` fits the constants, and writes fitted.json.
"""

import json
import math
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from dmimo_gym.arrays import Floats32
from dmimo_gym.cell_free.scenario import CellFreeScenario

FITTED = Path(__file__).with_name("fitted.json")
_DOUBTS = {
    "trust": 0.8,
    "carried_now": 0.8,
    "carried_later": 0.62,
    "weakness": 0.84,
}  # For each unit of safety margin above 1.
# The quiet hours have so few users that an evaluation's interval is wide, and it must still lie under the target.
# Their late data is mostly that of users far from any awake station, so more stations on standby help most.
LEAST_NIGHT_MARGIN, _NIGHT_STANDBY = 1.5, 1.5

PRICE, CROWDING, MISS, TRUST, POWER = range(5)
AIRTIME, RISK, OUTAGE_SNR, HOPE = range(4)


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
    # The price of the square of what is left, over the user's rate from the active set and the frames that remain.
    crowding: float = 0.2
    next_crowding: float = 0.2
    # The price of missing a deadline in this frame, and of leaving the frame after it more than it can carry.
    miss_0: float = 20.0
    miss_1: float = 3.0
    next_miss_0: float = 20.0
    next_miss_1: float = 3.0
    carried_later: float = 0.2  # What that frame carries, as a share of the user's rate from the whole active set.
    weakness: float = 0.6  # A user's prices go as that rate to minus this power: a weak user's bit takes longer.
    trust: float = 0.9  # The share of an expected rate that is counted on.
    carried_now: float = 0.85  # The share of this frame's rates that the plan for the next frame counts on.
    spread: float = 0.7  # Of a rate, times the root of its diversity.
    smoothing: float = 1.0  # Of what is left, in spreads.
    # The factors on what it costs to wake a dozing station for the next frame, and to hold an idle one ready.
    wake_cost: float = 1.0
    hold_cost: float = 1.0
    active_set_margin: float = 0.9  # On the users' weights in the choice of the active set.
    # With the power action, the level at which stations are compared. With micro sleep, the factor on the airtime.
    level: float = 0.7
    airtime: float = 1.1
    # The rest are fitted in the city alone.
    patience: float = 0.559  # The price of data that may wait n > 4 frames is `price_4` x (4 / n) to this power.
    leniency: float = 1.15  # A user's miss costs (the lowest target / its own) to this power times as much.
    # Those of the active set that follows the users. following.py has its formula.
    airtime_weight: float = 4.0
    risk_weight: float = 3.0
    outage_snr_factor: float = 1.0
    haste: float = 0.2  # A user's terms go as its bound to minus this power.
    standby: float = 8.0  # The risk of all the newcomers on a square of 500 m.
    standby_snr_factor: float = 0.5
    inertia: float = 0.15  # What waking a station must save.
    # A ratio r that was never measured is taken for `hope` x 100 x (r / 100) to `hope_power`.
    hope: float = 6.0
    hope_power: float = 0.9
    waking_hope: float = 0.7
    # With micro sleep, the users whose queues take longer than this to empty may be left out all at once.
    long_frames: float = math.inf
    # Choices are compared with each user's power at `level` x (100 / its signal-to-noise ratio) to this power.
    power_slope: float = 0.0

    def with_safety_margin(self, margin: float) -> Self:
        """A larger active set and higher prices. 0 changes nothing.

        Above 1 it also expects less, above all of later frames, and lets strong users wait less. With few antennas,
        their rates are no surer than the weak ones'.
        """
        prices = {name: value * 2 ** (margin / 4) for name, value in self._asdict().items() if "price" in name}
        misses = {name: value * 2**margin for name, value in self._asdict().items() if "miss" in name}
        trusts = {name: getattr(self, name) * factor ** max(margin - 1, 0) for name, factor in _DOUBTS.items()}
        active_sets = {
            name: getattr(self, name) * 1.5**margin for name in ("active_set_margin", "risk_weight", "standby")
        }
        return self._replace(**active_sets, **prices, **misses, **trusts)

    def at_night(self, margin: float = LEAST_NIGHT_MARGIN) -> Self:
        """For the quiet hours of a day."""
        return self._replace(standby=self.standby * _NIGHT_STANDBY).with_safety_margin(margin)


CITY_VARIANT = "city"
# These are fitted in the city alone. The first two groups hold wherever users move, and the last only in the city.
_FOR_USERS = ("airtime_weight", "risk_weight", "outage_snr_factor", "haste", "standby", "standby_snr_factor", "inertia")
_FOR_UNMEASURED_GAINS = ("hope", "hope_power", "waking_hope")
_FOR_THE_CITY = ("patience", "leniency", "long_frames", "power_slope")
_FOLLOWING = (*_FOR_USERS, *_FOR_UNMEASURED_GAINS)
FITTED_EVERYWHERE = tuple(name for name in Constants._fields if name not in (*_FOLLOWING, *_FOR_THE_CITY))


def variant_of(scenario: CellFreeScenario) -> str:
    """Each has its own fit."""
    has = {"mode": True, "power": "power" in scenario.control, "micro_sleep": scenario.micro_sleep}
    return CITY_VARIANT if all(has.values()) and scenario.is_mobile else "+".join(name for name in has if has[name])


def stored_fits() -> dict[str, dict[str, float]]:
    return dict(json.loads(FITTED.read_text(encoding="utf-8")))


def fitted(variant: str) -> Constants:
    fits = stored_fits()
    return Constants(**{name: fits[CITY_VARIANT][name] for name in _FOLLOWING} | fits[variant])


class Steering(NamedTuple):
    """The batch comes first. An axis of 2 is for this frame and the next."""

    users: Floats32  # (rows, U, 2, 5) factors on PRICE to POWER, which is that at which choices are compared
    stations: Floats32  # (rows, K, 2) added to a transmitting station's cost, in watts
    # The rest are factors for the active set that follows the users.
    needs: Floats32  # (rows, U, 4) on AIRTIME to HOPE
    members: Floats32  # (rows, K) on a member's cost
    standby: Floats32  # (rows,)

    @classmethod
    def none(cls, rows: int, stations: int, users: int) -> Self:
        shapes = (users, 2, 5), (stations, 2), (users, 4), (stations,), ()
        return cls._make(np.full((rows, *shape), index != 1, np.float32) for index, shape in enumerate(shapes))
