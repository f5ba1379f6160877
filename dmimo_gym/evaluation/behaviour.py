"""What a user's policy or stages do in a short seeded run, as a few numbers.

No digest can see all that code depends on: data files, environment variables, other libraries. So whatever is stored
with a user's code keeps these numbers, and is used again only if a new run gives the same.
"""

import collections
import contextlib
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from dmimo_gym.cell_free.scenario import CellFreeScenario
from dmimo_gym.cell_free.spaces import to_actions
from dmimo_gym.core.seeding import Purpose, first_seed
from dmimo_gym.core.task import Task, task_of
from dmimo_gym.evaluation.copies import native_copies
from dmimo_gym.evaluation.measurement import roll_out

_COPIES, _FRAMES_A_PHASE = 16, 24
_TOLERANCE = 1e-8  # Another processor rounds differently.

Behaviour = list[float]


def behaviour_of(env: Any, policy: Any, deterministic: bool = True) -> Behaviour | None:
    """None if the code fails here. It need not in a real run, which may never meet these states."""
    with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
        return _sums(env, policy, deterministic)
    return None


def behaviour_of_stages(task: Task) -> Behaviour | None:
    """With every station on."""
    action = to_actions(task.scenario_as(CellFreeScenario), {})[0]
    with contextlib.suppress(ValueError):  # A stage that cannot be pickled is run as it is.
        task = task.with_unused_stages()
    return behaviour_of(native_copies(task, 1), lambda observations: action.repeat(len(observations), axis=0))


def _sums(env: Any, policy: Any, deterministic: bool) -> Behaviour:
    """The policy acts in the first phase, and in the others its actions are only noted.

    There, idling fills the queues and random actions empty them, which shows states that a good policy seldom meets.
    """
    seed, sums = first_seed(Purpose.TRIAL), Behaviour()
    with roll_out(policy, env, _COPIES, seed, deterministic) as rollout:
        space: Any = rollout.envs.action_space
        space.seed(seed)
        idle = space.low if isinstance(space, spaces.Box) else np.zeros(space.shape, space.dtype)
        for others in (lambda: None, lambda: idle, space.sample):
            series = collections.defaultdict(list)
            for _ in range(_FRAMES_A_PHASE):
                rewards, info = rollout.step(instead=others())
                seen = {"observation": rollout.observations, "action": rollout.actions, "reward": rewards}
                seen |= {name: info[name] for name in ("rate_kbps", *task_of(env).scenario.metric_names)}
                for name, values in seen.items():
                    series[name].append(values)
            sums += map(_weighted_sum, series.values())
    return sums


def is_same(first: Sequence[float] | None, second: Sequence[float] | None) -> bool:
    """None is the behaviour of code that could not be run, which is the same as no other."""
    if first is None or second is None or len(first) != len(second):
        return False
    return bool(np.allclose(first, second, rtol=_TOLERANCE, atol=0))


def _weighted_sum(values: Any) -> float:
    """It moves when any entry does, or when two change places."""
    flat = np.nan_to_num(np.ravel(values).astype(np.float64), posinf=0, neginf=0)
    return float(flat @ (1 + np.sin(np.arange(flat.size)) ** 2))
