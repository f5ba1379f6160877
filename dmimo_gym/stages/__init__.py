"""The cell-free model in plain NumPy, with one function a stage. Read it, copy from it, and replace parts of it.

    at a reset      placement → path_loss → pilots, clusters
    in each frame   traffic → observation → action → fading → estimates → precoder → power_control → SINR → link
                    → queues → power_model → reward

Each function here is the built-in of that name, and takes `net`, a view of n copies of the network. There are K
stations with A antennas in all, U users and S sub-bands. Only the names in `__all__` are public.
"""

from dmimo_gym.stages.channels import rayleigh
from dmimo_gym.stages.energy import tr38864
from dmimo_gym.stages.layout import microcell, umi, uniform
from dmimo_gym.stages.links import nr, shannon
from dmimo_gym.stages.network import Network
from dmimo_gym.stages.powers import equal, fractional
from dmimo_gym.stages.precoders import local_mmse, mmse, mr, zf
from dmimo_gym.stages.traffic import poisson, video

__all__ = [
    "Network",
    "equal",
    "fractional",
    "local_mmse",
    "microcell",
    "mmse",
    "mr",
    "nr",
    "poisson",
    "rayleigh",
    "shannon",
    "tr38864",
    "umi",
    "uniform",
    "video",
    "zf",
]
