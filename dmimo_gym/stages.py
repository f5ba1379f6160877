"""The built-in stages of the cell-free model, for use in a stage of your own. Their code is in cell_free/stages.py."""

from dmimo_gym.cell_free.network import Network
from dmimo_gym.cell_free.stages import (
    equal,
    fractional,
    local_mmse,
    microcell,
    mmse,
    mr,
    nr,
    poisson,
    rayleigh,
    shannon,
    tr38864,
    umi,
    uniform,
    video,
    zf,
)

__path__: list[str] = []  # It was a package, and `old_names` answers for the modules that pickles name.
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
