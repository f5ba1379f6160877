"""Short runs with fixed actions, which show what it takes to carry a scenario's load."""

import functools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dmimo_gym.arrays import Floats, Floats32
from dmimo_gym.cell_free.scenario import CellFreeScenario
from dmimo_gym.cell_free.spaces import to_actions
from dmimo_gym.core.queues import DROP_BOUNDS
from dmimo_gym.core.seeding import Purpose, first_seed
from dmimo_gym.core.task import Task
from dmimo_gym.evaluation.copies import native_copies, waiting_data
from dmimo_gym.paper.scenario import Scenario
from dmimo_gym.paper.spaces import box_actions, top_duties
from dmimo_gym.paper.tasks import MULTI_USER, SINGLE_USER

_COPIES = 256
# The first policy explores, so it needs rate to spare.
_HEADROOM = 1.15
# The duties that exploration is centred on: the range for the stations needed, then for the other users'
# favourites, and for the rest. A start that is more decided misses good subsets.
_NEEDED, _TRIED, _OFF = (0.55, 0.95), 0.5, 0.15
_HIGHEST_PRICE = 10.0  # In multiples of the number of stations.
_FULL_POWER_COPIES, _FULL_POWER_FRAMES = 16, 100


class Start(NamedTuple):
    action: Floats32
    """A Box action that carries the load. With full queues, every action would look alike."""
    price: float
    """About how many stations one more frame of one user's load costs."""


@functools.lru_cache(maxsize=8)
def find_start(task: Task) -> Start:
    """For the paper's family."""
    envs = native_copies(Task(MULTI_USER if task.multi_user else SINGLE_USER, task.scenario_as(Scenario)), _COPIES)
    loads, stations = np.array(task.scenario_as(Scenario).load_kbps), len(task.scenario_as(Scenario).stations)

    def action_for(duty: Floats, diagonalise: float) -> Floats32:
        method, shares = np.array([diagonalise]), np.full((1, len(loads)), 0.5)
        return np.asarray((box_actions(duty[None], method, shares) if task.multi_user else box_actions(duty[None]))[0])

    def carried(active: int, diagonalise: float) -> float:
        """The users' mean multiple of their loads, with equal shares."""
        envs.reset(seed=first_seed(Purpose.STANDARDISATION), options={"steady_state": True})
        action = action_for(top_duties(np.array([active]), stations)[0], diagonalise)
        rates = envs.step(np.tile(action, (_COPIES, 1)))[4]["rate_kbps"].mean(axis=0) / loads
        return float(1 / np.mean(1 / np.maximum(rates, 1e-12)))

    # The access method is only hinted at, so that both are still tried.
    methods, curve = np.array([0.4, 0.6]), [np.zeros(2)]
    while len(curve) <= stations and curve[-1].max() < _HEADROOM:
        curve.append(np.array([carried(len(curve), method) for method in methods]))
    best, needed = np.max(curve, axis=1), len(curve) - 1
    crossing = min(int(np.sum(best < 1)), needed)
    slope = np.min((best[crossing] - best[:crossing]) / np.arange(crossing, 0, -1))
    ranks = np.arange(stations)
    enough = np.clip(_HEADROOM / best[needed], *_NEEDED)
    duty = np.select([ranks < needed, ranks < needed + len(loads) - 1], [enough, _TRIED], _OFF)
    price = 1 / max(slope * len(loads), 1 / (_HIGHEST_PRICE * stations))
    return Start(action_for(duty, methods[curve[-1].argmax()]), float(price))


@functools.lru_cache(maxsize=8)
def share_served_at_full_power(task: Task) -> float:
    """The share of the load that all stations together can serve, by the better access method."""
    scenario = task.scenario
    if isinstance(scenario, CellFreeScenario):
        return _share_served(task.with_unused_stages(), to_actions(scenario, {})[0])
    duty, loads = np.ones((1, scenario.station_count)), np.array([scenario.load_kbps])
    actions = (box_actions(duty, np.array([method]), loads / loads.max()) for method in (0.0, 1.0))
    return max(_share_served(Task(MULTI_USER, scenario), action) for action in actions)


def _share_served(task: Task, action: NDArray[Any]) -> float:
    envs, loads = native_copies(task, _FULL_POWER_COPIES), np.array(task.scenario.load_kbps)
    envs.reset(seed=first_seed(Purpose.STANDARDISATION), options={"steady_state": True})
    served = dropped = 0.0
    for _ in range(_FULL_POWER_FRAMES + int(DROP_BOUNDS * task.scenario.delay_frames.max())):
        waiting, info = waiting_data(envs), envs.step(action.repeat(_FULL_POWER_COPIES, axis=0))[4]
        served += np.minimum(info["rate_kbps"], waiting * loads).sum()
        dropped += info["dropped_bits"].sum() / task.scenario.frame_ms
    return float(served / (served + dropped)) if dropped else 1.0
