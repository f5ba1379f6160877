"""For policies that are compiled: the means to write a kernel, and the simulator's own arithmetic."""

from dmimo_gym.compiled.jit import inline, kernel, lane_kernel, subroutine
from dmimo_gym.compiled.lanes import (
    WIDTH,
    LaneArray,
    Lanes,
    Mask,
    any_lane,
    fill,
    floats,
    lane_zeros,
    maximum,
    minimum,
    read_column,
    sqrt,
    where,
    write_column,
)
from dmimo_gym.radio.capacity import capacity
from dmimo_gym.radio.expected_rates import Estimate, RateModel, expected_rates, rates_at_level, solve_beams
from dmimo_gym.radio.mean_gain import Propagation, losses_db, to_gain
from dmimo_gym.simulator.cell_free.crowd.state import propagation_of
from dmimo_gym.simulator.cell_free.state import Mode
from dmimo_gym.toolkit.cell_free import rate_model, unknown_to_rates
from dmimo_gym.traffic.queue import DROP_BOUNDS, is_late, risk

__all__ = [
    "DROP_BOUNDS",
    "WIDTH",
    "Estimate",
    "LaneArray",
    "Lanes",
    "Mask",
    "Mode",
    "Propagation",
    "RateModel",
    "any_lane",
    "capacity",
    "expected_rates",
    "fill",
    "floats",
    "inline",
    "is_late",
    "kernel",
    "lane_kernel",
    "lane_zeros",
    "losses_db",
    "maximum",
    "minimum",
    "propagation_of",
    "rate_model",
    "rates_at_level",
    "read_column",
    "risk",
    "solve_beams",
    "sqrt",
    "subroutine",
    "to_gain",
    "unknown_to_rates",
    "where",
    "write_column",
]
