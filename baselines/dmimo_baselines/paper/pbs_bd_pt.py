"""PBS-BD-PT: priority base-station selection, block diagonalisation and probabilistic transmission (Theorem 3)."""

from dmimo_baselines.paper.multi_user.scheme import MultiUserScheme


class PBSBDPT(MultiUserScheme):
    """Serve all users at once from the best number of top stations, with the power split of Theorem 3."""

    name = "PBS-BD-PT"
    _methods = (True,)
