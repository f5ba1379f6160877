"""The hybrid that the paper leaves as future work."""

from dmimo_baselines.paper.multi_user.modes import BOTH_METHODS
from dmimo_baselines.paper.multi_user.scheme import MultiUserScheme


class HybridBDTDMA(MultiUserScheme):
    """In each frame, the cheapest of all the modes of Theorems 3 and 4."""

    name = "Hybrid-BD-TDMA"
    _methods = BOTH_METHODS
