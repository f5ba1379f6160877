"""The ids of the cell-free family. A released id never changes: new behaviour takes a new one."""

from typing import TYPE_CHECKING, Any

from dmimo_gym.cell_free.scenario import CellFreeScenario
from dmimo_gym.core.task import Preset

CELL_FREE, CITY = "DMIMO-CellFree-v0", "DMIMO-City-v0"
# The daily traffic of the EARTH project (deliverable D2.3) over its peak, for the hours 0 to 23.
_EARTH_PERCENT = (79, 62, 42, 28, 20, 16, 15, 19, 26, 39, 51, 59, 64, 65, 68, 72, 75, 78, 81, 86, 94, 99, 100, 92)


def _city() -> CellFreeScenario:
    """Its slots take turns at gaming, browsing and downloading, and every third three are in a vehicle."""
    return CellFreeScenario(
        stations=25,
        users=18,
        height_m=8.5,
        path_loss="umi",
        link="nr",
        subbands=4,
        micro_sleep=True,
        control=("mode", "power"),
        stay_s=5,
        gains_known="awake",
        activity=[8 * percent / 1000 for percent in _EARTH_PERCENT],
        speed_kmh=([3] * 6 + [30] * 3) * 2,
        traffic=["video", "poisson", "poisson"] * 6,
        load_kbps=[8000, 8000, 20_000] * 6,
        packet_bytes=[50_000, 50_000, 500_000] * 6,
        delay_ms=[20, 40, 300] * 6,
        violation_prob=[1e-2, 1e-3, 1e-2] * 6,
    )


CELL_FREE_PRESETS = {
    CELL_FREE: Preset("cell-free", CellFreeScenario, multi_user=True, episode_frames=200),
    CITY: Preset("city", _city, multi_user=True),
}


if TYPE_CHECKING:
    from dmimo_gym.cell_free.multiagent import CellFreeParallelEnv


def parallel_env(env_id: str = CELL_FREE, **options: Any) -> "CellFreeParallelEnv":
    """A cell-free environment with one agent a station, and a shared reward. It needs the `multiagent` extra.

    Args:
        env_id: "DMIMO-CellFree-v0" or "DMIMO-City-v0".
        options: those of `gym.make`.

    Returns:
        A PettingZoo `ParallelEnv`.
    """
    known = list(CELL_FREE_PRESETS)
    if env_id.removeprefix("dmimo_gym:") not in known:
        raise ValueError(f"Only {' and '.join(known)} can have one agent a station, not {env_id!r}.")
    try:
        from dmimo_gym.cell_free.multiagent import CellFreeParallelEnv
    except ImportError as error:
        raise ImportError(
            "This needs the multiagent extra. In a clone of the project, run: pip install '.[multiagent]'"
        ) from error
    return CellFreeParallelEnv(env_id, **options)
