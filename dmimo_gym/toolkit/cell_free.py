"""The toolkit's part for the cell-free family."""

import math
import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmimo_gym.arrays import Bools, Floats, Floats32
from dmimo_gym.checks import invalid
from dmimo_gym.compiled.jit import kernel
from dmimo_gym.envs.cell_free.actions import encode, part_shapes
from dmimo_gym.radio import nr
from dmimo_gym.radio.expected_rates import Estimate, RateModel, expected_rates
from dmimo_gym.scenario import derived
from dmimo_gym.scenario.cell_free import CellFreeScenario
from dmimo_gym.simulator.cell_free.state import Mode

# Each part's largest value, which is also what holds when it is left out, and its values in words.
_PARTS = {
    "mode": (Mode.TRANSMIT.value, "whole numbers from 0 to 3"),
    "power": (1, "numbers from 0 to 1"),
    "cluster": (1, "booleans"),
}
_ROUNDING = 1e-6


def to_actions(scenario: CellFreeScenario, given: dict[str, Any]) -> tuple[NDArray[Any], bool]:
    """The actions with a row for each decision, and whether any part was a batch."""
    shapes, parts, lengths = part_shapes(scenario), {}, dict[str, int]()
    for part in given.keys() - shapes.keys():
        raise ValueError(f"{part} is not in this environment's control={scenario.control}, so a policy cannot set it.")
    for part, shape in shapes.items():
        most, allowed = _PARTS[part]
        parts[part] = values = _shaped(part, given[part], shape) if part in given else np.full(shape, most)
        is_legal = values.dtype.kind in "biuf" and -_ROUNDING <= values.min() <= values.max() <= most + _ROUNDING
        if not is_legal or (part != "power" and values.dtype.kind == "f" and np.any(values % 1)):
            raise invalid(part, given[part], f"it must hold {allowed}")
        lengths |= {part: len(values)} if values.ndim > len(shape) else {}
    rows = _rows(lengths)
    return encode({part: np.broadcast_to(parts[part], (rows, *shape)) for part, shape in shapes.items()}), bool(lengths)


def _shaped(name: str, value: Any, shape: tuple[int, ...]) -> NDArray[Any]:
    array = np.asarray(value)
    if shape not in (array.shape, array.shape[1:]) or array.size == 0:
        raise ValueError(
            f"{name} has the shape {array.shape}. It must be {shape}, or (n, {str(shape)[1:].rstrip(',)')})."
        )
    return array


def _rows(lengths: dict[str, int]) -> int:
    if len(set(lengths.values())) > 1:
        raise ValueError(f"The batches differ in their number of rows: {lengths}.")
    return max(lengths.values(), default=1)


def rate_model(scenario: CellFreeScenario) -> RateModel:
    antennas = np.array(scenario.station_antennas, np.float64)
    model = RateModel(antennas, scenario.pilot_mw / scenario.transmit_mw, derived.pilot_count(scenario))
    if scenario.link != "nr":
        return model
    nats = nr.GOODPUT * math.log(2) * nr.EFFICIENCIES
    return model._replace(
        gap=10 ** (nr.GAP_DB / 10), goodput=nr.GOODPUT, rounding=np.diff(nats).mean() / 2, most=nats[-1]
    )


def unknown_to_rates(scenario: CellFreeScenario) -> list[str]:
    """The options whose effect on the rates `rate_model` does not know."""
    return derived.radio_changes(scenario) + ["link"] * (not isinstance(scenario.link, str))


def expected_kbps(scenario: CellFreeScenario, log_snr: Floats32, stations: Any, users: Any) -> Floats:
    """`log_snr` is the observation's field, with or without the batch's axis."""
    if unknown := unknown_to_rates(scenario):
        warnings.warn(
            f"expected_rates_kbps assumes the default {', '.join(unknown)}, so its rates may be far off here.",
            stacklevel=3,
        )
    count, users_count = log_snr.shape[-2:]
    masks = {"stations": _shaped("stations", stations, (count,)), "users": _shaped("users", users, (users_count,))}
    for name, mask in masks.items():
        if mask.dtype != np.bool_ and not np.isin(mask, (0, 1)).all():
            raise invalid(name, mask, "it must hold booleans")
    lengths = {name: len(each) for name, each in (masks | {"observations": log_snr[..., 0]}).items() if each.ndim == 2}
    rows = _rows(lengths)
    snr = np.array(np.broadcast_to(np.expm1(log_snr), (rows, count, users_count)), np.float32, order="C")
    if not np.all((snr >= 0) & (snr < np.inf)):
        raise ValueError("expected_rates_kbps needs the environment's own observations, not normalised ones or NaN.")
    on, served = (
        np.array(np.broadcast_to(mask, (rows, mask.shape[-1])), np.bool_, order="C") for mask in masks.values()
    )
    nats = np.zeros(served.shape)
    _expected_nats(rate_model(scenario), snr, on, served, Estimate.of(count, users_count), nats)
    rates: Floats = nats * derived.loads_per_nat(scenario) * scenario.load_kbps
    return rates if lengths else rates[0]


@kernel
def _expected_nats(model: RateModel, snr: Floats32, on: Bools, served: Bools, work: Estimate, nats: Floats) -> None:
    for row in range(len(nats)):
        stations = users = 0
        for station in range(on.shape[1]):
            work.stations[stations] = station
            stations += on[row, station]
        for user in range(served.shape[1]):
            work.users[users] = user
            users += served[row, user]
        if stations and users:
            expected_rates(model, snr[row], stations, users, work)
            for index in range(users):
                nats[row, work.users[index]] = work.nats[index]
