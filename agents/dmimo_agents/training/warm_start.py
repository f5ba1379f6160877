"""What plain use of the top stations carries, as a place for learning to start from."""

from typing import NamedTuple

import numpy as np

from dmimo_gym.arrays import Floats, Floats32
from dmimo_gym.envs import box_actions, native_copies, top_duties
from dmimo_gym.scenario import MULTI_USER, SINGLE_USER, Task
from dmimo_gym.seeding import Purpose, first_seed

_COPIES = 256
# The first policy explores, so it needs rate to spare.
_HEADROOM = 1.15
# The duties that exploration is centred on: the range for the stations needed, then for the other users'
# favourites, and for the rest. A start that is more decided misses good subsets.
_NEEDED, _TRIED, _OFF = (0.55, 0.95), 0.5, 0.15
_HIGHEST_PRICE = 10.0  # In multiples of the number of stations.


class Start(NamedTuple):
    action: Floats32
    """A Box action that carries the load. With full queues, every action would look alike."""
    price: float
    """About how many stations one more frame of one user's load costs."""


def find_start(task: Task) -> Start:
    envs = native_copies(Task(MULTI_USER if task.multi_user else SINGLE_USER, task.paper), _COPIES)
    loads, stations = np.array(task.paper.load_kbps), len(task.paper.stations)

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
    places = np.arange(stations)
    enough = np.clip(_HEADROOM / best[needed], *_NEEDED)
    duty = np.select([places < needed, places < needed + len(loads) - 1], [enough, _TRIED], _OFF)
    price = 1 / max(slope * len(loads), 1 / (_HIGHEST_PRICE * stations))
    return Start(action_for(duty, methods[curve[-1].argmax()]), float(price))
