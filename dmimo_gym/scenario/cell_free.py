"""The scenario of the cell-free environment."""

import math
import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from dmimo_gym.checks import invalid
from dmimo_gym.options import kinds
from dmimo_gym.options.declaration import option
from dmimo_gym.options.replayed.trace import Trace
from dmimo_gym.readers.formats.source import DoubtfulInputWarning
from dmimo_gym.scenario import demand
from dmimo_gym.scenario.base import BaseScenario, count_of
from dmimo_gym.scenario.links import GivenGains, Table

# Each user's pilot takes one of these.
SYMBOLS_PER_BLOCK = 200
_THERMAL_NOISE_DBM_PER_HZ = -174.0
# No real link loses so little. Gains above it are most likely already divided by the noise.
_IMPLAUSIBLE_GAIN_DB = -40.0
_SITES = "A number of {0}, which are placed anew at each reset, uniformly in the square; or their positions, or a file."


@dataclass(frozen=True, kw_only=True)
class CellFreeScenario(BaseScenario):
    """A cell-free network with sleeping stations: its sites, traffic, radio and power model.

    The fields are the options of `DMIMO-CellFree-v0` (docs/options.md). An option of each user or station
    takes one value or one for each, and reads back as a tuple.

        CellFreeScenario(stations=24, users=12, load_kbps=8000)
    """

    _home = "DMIMO-CellFree-v0"

    stations: int | Table = option(16, kinds.COUNT_OR_POSITIONS, _SITES.format("stations"), unit="m")
    users: int | Table = option(8, kinds.COUNT_OR_POSITIONS, _SITES.format("users"), unit="m")
    area_m: float = option(
        500.0,
        kinds.number(1.0, 1e5),
        "The side of the square. It is centred on any sites that have positions.",
        unit="m",
    )
    station_antennas: tuple[int, ...] = option(
        4, kinds.whole_number(1, 256), "A station's antennas. A user has one.", each="station"
    )
    height_m: float = option(10.0, kinds.number(0.1, 1e4), "The stations' height above the users.", unit="m")
    shadowing_db: float = option(
        4.0,
        kinds.number(0.0, 20.0),
        "The standard deviation of the shadowing, which is drawn anew at each reset.",
        unit="dB",
    )
    gain_db: Table | None = option(
        None,
        kinds.GAINS,
        "Mean gains in place of positions, path loss and shadowing, with one row a user and one column a station.",
        unit="dB",
        example=[[-90, -105], [-110, -95]],
    )
    bandwidth_hz: float = option(20e6, kinds.number(1e3, 1e11), "The bandwidth.", unit="Hz")
    noise_figure_db: float = option(
        7.0, kinds.number(0.0, 50.0), "The noise is -174 dBm/Hz + 10 log10(bandwidth) + this.", unit="dB"
    )
    transmit_mw: float = option(
        200.0, kinds.number(1e-3, 1e6), "Each station's limit on its transmit power.", unit="mW"
    )
    pilot_mw: float = option(100.0, kinds.number(1e-3, 1e6), "Each user's pilot power.", unit="mW")
    frame_ms: float = demand.frame_option(10.0)
    load_kbps: tuple[float, ...] = demand.load_option(16_000.0)
    packet_bytes: tuple[float, ...] | None = demand.packet_option(50_000.0)
    arrivals: Trace | None = demand.arrivals_option()
    delay_ms: tuple[float, ...] = demand.delay_option(40.0)
    violation_prob: tuple[float, ...] = demand.target_option(1e-3)
    mode_power_w: tuple[float, ...] = option(
        (0.1, 2.5, 5.5, 14.5),
        kinds.numbers(4, 0.0, 1e6),
        "What a station draws in deep sleep, in light sleep, when ready and when transmitting.",
        unit="W",
    )
    load_power_w: float = option(
        13.5,
        kinds.number(0.0, 1e6),
        "What a station draws on top at its transmit limit, and in proportion below it.",
        unit="W",
    )
    wake_ms: tuple[float, ...] = option(
        (50.0, 6.0), kinds.numbers(2, 0.0, 1e6), "How long a wake-up takes, from deep and from light sleep.", unit="ms"
    )
    wake_energy_j: tuple[float, ...] = option(
        (0.1, 0.009), kinds.numbers(2, 0.0, 1e6), "The energy of a wake-up, from deep and from light sleep.", unit="J"
    )
    delay_weight: float = option(10.0, kinds.number(0.0, 1e12), "What the reward charges for each user in violation.")

    if TYPE_CHECKING:  # The constructor takes more forms than the fields hold.

        def __init__(self, **options: Any) -> None: ...

    def _check(self) -> None:
        demand.check_demand(self)
        if not demand.has_packets(self):
            raise invalid(
                "packet_bytes", None, "the cell-free environment needs packets; give their size, or a trace in arrivals"
            )
        if self.mode_power_w[-1] + self.load_power_w == 0:
            raise invalid("mode_power_w", self.mode_power_w, "a transmitting station must draw some power")
        if self.gain_db is not None:
            GivenGains(self.gain_db, 1.0).check_shape(count_of(self.users), count_of(self.stations))
            if (best := np.max(self.gain_db)) > 0:
                allowed = (
                    f"a link cannot gain {best:g} dB; if these are "
                    f"over the noise, add its {noise_dbm(self):.1f} dBm back"
                )
                raise invalid("gain_db", self.gain_db, allowed)

    def _implied_by(self, options: dict[str, Any]) -> dict[str, Any]:
        """Gains bring the numbers of stations and users, and a trace that of its users."""
        counts = {"users": trace.users} if (trace := options.get("arrivals")) and trace.users > 1 else {}
        if options.get("gain_db") is not None:
            matrix = options["gain_db"] = kinds.GAINS.check("gain_db", options["gain_db"])
            counts = {"users": len(matrix), "stations": len(matrix[0])}
            if np.max(matrix) <= 0 and np.median(matrix) > _IMPLAUSIBLE_GAIN_DB:
                message = (
                    f"gain_db: the median link loses only "
                    f"{-np.median(matrix):g} dB. Here, gains are not over the noise."
                )
                warnings.warn(message, DoubtfulInputWarning, stacklevel=2)
        return {kind: count for kind, count in counts.items() if count != count_of(getattr(self, kind))}


def noise_dbm(scenario: CellFreeScenario) -> float:
    return _THERMAL_NOISE_DBM_PER_HZ + 10 * math.log10(scenario.bandwidth_hz) + scenario.noise_figure_db
