"""Policies to compare an agent with. Only the names in `__all__` are public."""

from dmimo_baselines.baseline import CalibrationError, InfeasibleError
from dmimo_baselines.bounds.lower_bound import usage_floor
from dmimo_baselines.bounds.optimal_time_sharing import optimal_time_sharing
from dmimo_baselines.cell_free.look_ahead.policy import LookAhead
from dmimo_baselines.cell_free.powers import EqualPower, FractionalPower, MaxMinFairness, MaxSumRate
from dmimo_baselines.cell_free.simple import AlwaysOn, NearestStation
from dmimo_baselines.cell_free.switch_off import SwitchOff
from dmimo_baselines.paper.multi_user import PBSBDPT, PBSTDMAPT, HybridBDTDMA, PartialFrameTDMA, SilentPBSBDPT
from dmimo_baselines.paper.scheme import tightened
from dmimo_baselines.paper.single_user import IBSTS, OGBSPT, FixedCardinality
from dmimo_baselines.queue_aware import QueueAware

__all__ = [
    "IBSTS",
    "OGBSPT",
    "PBSBDPT",
    "PBSTDMAPT",
    "AlwaysOn",
    "CalibrationError",
    "EqualPower",
    "FixedCardinality",
    "FractionalPower",
    "HybridBDTDMA",
    "InfeasibleError",
    "LookAhead",
    "MaxMinFairness",
    "MaxSumRate",
    "NearestStation",
    "PartialFrameTDMA",
    "QueueAware",
    "SilentPBSBDPT",
    "SwitchOff",
    "optimal_time_sharing",
    "tightened",
    "usage_floor",
]
