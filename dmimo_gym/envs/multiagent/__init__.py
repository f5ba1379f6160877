"""The cell-free environment for PettingZoo, which is imported only when it is used."""

from typing import TYPE_CHECKING, Any

from dmimo_gym.scenario.families import CELL_FREE_FAMILY
from dmimo_gym.scenario.tasks import CELL_FREE, PRESETS, make_task

if TYPE_CHECKING:
    from dmimo_gym.envs.multiagent.parallel import CellFreeParallelEnv


def parallel_env(env_id: str = CELL_FREE, **options: Any) -> "CellFreeParallelEnv":
    """A cell-free environment as a PettingZoo `ParallelEnv`, with one agent a station and the shared reward.

    It needs the `multiagent` extra. `options` are those of `gym.make`.
    """
    known = [name for name in PRESETS if make_task(name).family is CELL_FREE_FAMILY]
    if env_id.removeprefix("dmimo_gym:") not in known:
        raise ValueError(f"Only {' and '.join(known)} can have one agent a station, not {env_id!r}.")
    try:
        from dmimo_gym.envs.multiagent.parallel import CellFreeParallelEnv
    except ImportError as error:
        raise ImportError(
            "This needs the multiagent extra. In a clone of the project, run: pip install '.[multiagent]'"
        ) from error
    return CellFreeParallelEnv(env_id, **options)
