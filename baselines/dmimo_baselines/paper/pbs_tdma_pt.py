"""PBS-TDMA-PT: priority base-station selection, TDMA and probabilistic transmission (Theorem 4)."""

from dmimo_baselines.paper.multi_user.scheme import MultiUserScheme


class PBSTDMAPT(MultiUserScheme):
    """Serve the users in turn from the best number of top stations, with the time split of Theorem 4."""

    name = "PBS-TDMA-PT"
    _methods = (False,)
