"""Policies to compare an agent with. Only the names in `__all__` are public."""

from dmimo_baselines.bounds.floor import usage_floor
from dmimo_baselines.bounds.optimal_time_sharing import optimal_time_sharing
from dmimo_baselines.errors import CalibrationError, InfeasibleError
from dmimo_baselines.fixed_cardinality import FixedCardinality
from dmimo_baselines.hybrid import HybridBDTDMA
from dmimo_baselines.ibs_ts import IBSTS
from dmimo_baselines.ogbs_pt import OGBSPT
from dmimo_baselines.pbs import PBSBDPT, PBSTDMAPT
from dmimo_baselines.queue_aware.policy import QueueAware
from dmimo_baselines.tightened import tightened

__all__ = [
    "IBSTS",
    "OGBSPT",
    "PBSBDPT",
    "PBSTDMAPT",
    "CalibrationError",
    "FixedCardinality",
    "HybridBDTDMA",
    "InfeasibleError",
    "QueueAware",
    "optimal_time_sharing",
    "tightened",
    "usage_floor",
]
