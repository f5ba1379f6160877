"""The rates that a set of stations can be expected to give, from the mean gains alone.

It is the large-system approximation of the MMSE precoder: a fixed point between each user's SINR and the share of each
station's dimensions that the other users leave free.
"""

import math
import warnings
from typing import Any, NamedTuple, Self

import numpy as np

from dmimo_gym.arrays import Bools, Floats, Floats32, Ints
from dmimo_gym.cell_free.scenario import CellFreeScenario
from dmimo_gym.cell_free.spaces import batch_rows, with_shape
from dmimo_gym.cell_free.stages import EFFICIENCIES, GAP_DB, GOODPUT
from dmimo_gym.checks import invalid
from dmimo_gym.compiled.jit import inline, kernel, subroutine

_ITERATIONS = 3
# Zero forcing leaves M - n + 1 dimensions, and the mean logarithm of their gain is that of about half a one fewer.
_EXTRA_DIMENSIONS = 0.5
_MOST_LOG_SNR = math.log(np.finfo(np.float32).max)


class Estimate(NamedTuple):
    """A workspace. Its first entries belong to the listed stations and users."""

    stations: Ints  # (K,)
    users: Ints  # (U,)
    nats: Floats  # (U,) the result, in nats/s/Hz
    sinr: Floats  # (U,) at the pilots' power
    weight: Floats  # (U,) each user's share of the power, up to a common factor
    free: Floats  # (K,)
    load: Floats  # (K,)

    @classmethod
    def of(cls, stations: int, users: int) -> Self:
        return cls._make(
            [np.zeros(stations, np.int64), np.zeros(users, np.int64), *np.zeros((3, users)), *np.zeros((2, stations))]
        )


class RateModel(NamedTuple):
    antennas: Floats  # (K,)
    pilot_share: float  # A user's pilot power over a station's limit.
    pilots: int
    # A rate is min(goodput x log(1 + SINR / gap) - rounding, most), in nats/s/Hz.
    gap: float = 1.0
    goodput: float = 1.0
    rounding: float = 0.0
    most: float = math.inf


@subroutine
def expected_rates(model: RateModel, snr: Floats32, stations: int, users: int, work: Estimate) -> float:
    """Fill `work.nats`. Returns the stations' summed share of their transmit limits. `snr` has the shape (K, U)."""
    solve_beams(model, snr, stations, users, work)
    return rates_at_level(model, snr, stations, users, work, 1.0)


@inline
def _noise(model: RateModel, users: int) -> float:
    """With the errors of the estimates, in the units of `snr`."""
    return (1.0 + users / model.pilots) / model.pilot_share


@inline
def solve_beams(model: RateModel, snr: Floats32, stations: int, users: int, work: Estimate) -> None:
    """The part that does not depend on the powers. It leaves the default rule's shares in `work.weight`."""
    sinr, noise = work.sinr, _noise(model, users)
    for listed in range(stations):
        work.load[listed] = model.antennas[work.stations[listed]] + _EXTRA_DIMENSIONS / stations
        work.free[listed] = 0.5 / noise
    for iteration in range(_ITERATIONS + 1):
        for index in range(users):
            total = 0.0
            for listed in range(stations):
                total += snr[work.stations[listed], work.users[index]] * work.load[listed] * work.free[listed]
            sinr[index], work.weight[index] = total, 1.0 / (1.0 + total)
        for listed in range(stations if iteration < _ITERATIONS else 0):
            taken = 0.0
            for index in range(users):
                taken += snr[work.stations[listed], work.users[index]] * work.weight[index]
            work.free[listed] = 1.0 / (noise + taken)
    for index in range(users):
        strength = 1e-300
        for listed in range(stations):
            strength += snr[work.stations[listed], work.users[index]]
        work.weight[index] = 1.0 / math.sqrt(strength)


@inline
def rates_at_level(model: RateModel, snr: Floats32, stations: int, users: int, work: Estimate, level: float) -> float:
    """`expected_rates` after `solve_beams`, with the busiest station at `level` times its limit."""
    sinr, noise = work.sinr, _noise(model, users)
    busiest = summed = 1e-300
    for listed in range(stations):
        power = 0.0
        for index in range(users):
            power += work.weight[index] * snr[work.stations[listed], work.users[index]] / (sinr[index] + 1e-300)
        power *= work.load[listed] * work.free[listed]
        busiest, summed = max(busiest, power), summed + power
    for index in range(users):
        nats = math.log1p(sinr[index] * noise * work.weight[index] / busiest * level / model.gap)
        work.nats[index] = min(max(model.goodput * nats - model.rounding, 0.0), model.most)
    return level * summed / busiest


def rate_model(scenario: CellFreeScenario) -> RateModel:
    antennas = np.array(scenario.station_antennas, np.float64)
    model = RateModel(antennas, scenario.pilot_mw / scenario.transmit_mw, scenario.pilot_count)
    if scenario.link != "nr":
        return model
    nats = GOODPUT * math.log(2) * EFFICIENCIES
    return model._replace(gap=10 ** (GAP_DB / 10), goodput=GOODPUT, rounding=np.diff(nats).mean() / 2, most=nats[-1])


def unknown_to_rates(scenario: CellFreeScenario) -> list[str]:
    """The options whose effect on the rates `rate_model` does not know."""
    powers = ["power rule in place of link powers"] if scenario.has_link_powers else []
    return scenario.radio_changes + sorted(scenario.stages_without_kernel & {"link"}) + powers


def expected_kbps(scenario: CellFreeScenario, log_snr: Floats32, stations: Any, users: Any) -> Floats:
    """`log_snr` is the observation's field, with or without the batch's axis."""
    if unknown := unknown_to_rates(scenario):
        warnings.warn(
            f"expected_rates_kbps assumes the default {', '.join(unknown)}, so its rates may be far off here.",
            stacklevel=3,
        )
    count, users_count = log_snr.shape[-2:]
    masks = {
        "stations": with_shape("stations", stations, (count,)),
        "users": with_shape("users", users, (users_count,)),
    }
    for name, mask in masks.items():
        if mask.dtype != np.bool_ and not np.isin(mask, (0, 1)).all():
            raise invalid(name, mask, "it must hold booleans")
    lengths = {name: len(each) for name, each in (masks | {"observations": log_snr[..., 0]}).items() if each.ndim == 2}
    rows = batch_rows(lengths)
    links = np.array(np.broadcast_to(log_snr, (rows, count, users_count)), np.float32, order="C")
    if not 0 <= links.min(initial=0) <= links.max(initial=0) < _MOST_LOG_SNR:
        raise ValueError("expected_rates_kbps needs the environment's own observations, not normalised ones or NaN.")
    on, served = (
        np.array(np.broadcast_to(mask, (rows, mask.shape[-1])), np.bool_, order="C") for mask in masks.values()
    )
    nats = np.zeros(served.shape)
    _expected_nats(rate_model(scenario), links, on, served, Estimate.of(count, users_count), nats)
    rates: Floats = nats * scenario.loads_per_nat * scenario.load_kbps
    return rates if lengths else rates[0]


@kernel
def _expected_nats(model: RateModel, links: Floats32, on: Bools, served: Bools, work: Estimate, nats: Floats) -> None:
    """`links` are log(1 + SNR). Only the few in use are turned into SNRs, in place, since that is the slowest part."""
    for row in range(len(nats)):
        stations = users = 0
        for station in range(on.shape[1]):
            work.stations[stations] = station
            stations += on[row, station]
        for user in range(served.shape[1]):
            work.users[users] = user
            users += served[row, user]
        for station in work.stations[:stations]:
            for user in work.users[:users]:
                links[row, station, user] = math.expm1(links[row, station, user])
        if stations and users:
            expected_rates(model, links[row], stations, users, work)
            for index in range(users):
                nats[row, work.users[index]] = work.nats[index]
