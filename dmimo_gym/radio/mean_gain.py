"""The built-in path losses for one link, as kernels need them. `dmimo_gym.stages` has the same in NumPy."""

import math
from typing import NamedTuple

from dmimo_gym.compiled.jit import inline
from dmimo_gym.radio.path_loss import MICROCELL_AT_1_M_DB, MICROCELL_DB_PER_DECADE

_NEPERS_PER_DB = math.log(10.0) / 10


class Propagation(NamedTuple):
    is_umi: bool
    height_m: float
    lg_carrier: float
    breakpoint_m: float
    far_offset_db: float  # Of a line of sight beyond the breakpoint.
    shadowing_db: float
    noise_dbm: float


def propagation(
    is_umi: bool, height_m: float, carrier_ghz: float, shadowing_db: float, noise_dbm: float
) -> Propagation:
    breakpoint_m = 4 * (1.5 + height_m - 1) * (1.5 - 1) * carrier_ghz / 0.3
    offset_db = 9.5 * math.log10(breakpoint_m**2 + height_m**2)
    return Propagation(is_umi, height_m, math.log10(carrier_ghz), breakpoint_m, offset_db, shadowing_db, noise_dbm)


@inline
def losses_db(model: Propagation, ground_m: float) -> tuple[float, float]:
    """With a line of sight, and without. Both have no shadowing."""
    lg_direct = math.log(ground_m * ground_m + model.height_m**2) * (0.5 / math.log(10.0))
    if not model.is_umi:
        loss = MICROCELL_DB_PER_DECADE * lg_direct - MICROCELL_AT_1_M_DB
        return loss, loss
    slope = 21.0 * lg_direct if ground_m < model.breakpoint_m else 40.0 * lg_direct - model.far_offset_db
    los = 32.4 + slope + 20.0 * model.lg_carrier
    return los, max(los, 22.4 + 35.3 * lg_direct + 21.3 * model.lg_carrier)


@inline
def to_gain(model: Propagation, loss_db: float) -> float:
    """Over the noise, per mW."""
    return math.exp(-_NEPERS_PER_DB * (loss_db + model.noise_dbm))


@inline
def mean_gains(model: Propagation, ground_m: float, shadow: complex) -> tuple[float, float]:
    """The link's true gain, and that of the path loss alone. `shadow` holds the Gaussians for shadowing and sight."""
    los, nlos = losses_db(model, ground_m)
    loss = nlos - model.shadowing_db * shadow.real
    if model.is_umi:
        close = 18.0 / max(ground_m, 18.0)
        has_sight = 0.5 * math.erfc(-shadow.imag / math.sqrt(2.0)) < close + math.exp(-ground_m / 36.0) * (1.0 - close)
        loss = los - 4.0 * shadow.real if has_sight else nlos - 7.82 * shadow.real
    return to_gain(model, loss), to_gain(model, nlos)
