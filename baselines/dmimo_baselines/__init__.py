"""Policies to compare an agent with. Only the names in `__all__` are public."""

from dmimo_baselines.bounds.floor import usage_floor
from dmimo_baselines.bounds.optimal_time_sharing import optimal_time_sharing
from dmimo_baselines.cell_free.look_ahead.policy import LookAhead
from dmimo_baselines.cell_free.simple import AlwaysOn, NearestStation
from dmimo_baselines.cell_free.switch_off import SwitchOff
from dmimo_baselines.controls.partial_frame_tdma import PartialFrameTDMA
from dmimo_baselines.controls.silent_pbs_bd_pt import SilentPBSBDPT
from dmimo_baselines.errors import CalibrationError, InfeasibleError
from dmimo_baselines.paper.fixed_cardinality import FixedCardinality
from dmimo_baselines.paper.hybrid import HybridBDTDMA
from dmimo_baselines.paper.ibs_ts import IBSTS
from dmimo_baselines.paper.ogbs_pt import OGBSPT
from dmimo_baselines.paper.pbs_bd_pt import PBSBDPT
from dmimo_baselines.paper.pbs_tdma_pt import PBSTDMAPT
from dmimo_baselines.paper.tightened import tightened
from dmimo_baselines.queue_aware.policy import QueueAware

__all__ = [
    "IBSTS",
    "OGBSPT",
    "PBSBDPT",
    "PBSTDMAPT",
    "AlwaysOn",
    "CalibrationError",
    "FixedCardinality",
    "HybridBDTDMA",
    "InfeasibleError",
    "LookAhead",
    "NearestStation",
    "PartialFrameTDMA",
    "QueueAware",
    "SilentPBSBDPT",
    "SwitchOff",
    "optimal_time_sharing",
    "tightened",
    "usage_floor",
]
