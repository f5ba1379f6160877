"""One call of a learner: what it returned, and what it took."""

import contextlib
import math
import os
import platform
import re
import sys
import time
import warnings
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

import dmimo_agents
from dmimo_cli.policies import named
from dmimo_cli.policies.learners import Learner, checked_policy
from dmimo_cli.runner.counting import FrameCounter
from dmimo_cli.runner.isolation import Watchdog
from dmimo_cli.tasks import make_env
from dmimo_gym.core.own_code import importable
from dmimo_gym.core.task import Task
from dmimo_gym.evaluation.policies import seeded_generators

# A trial shows whether a learner still acts as it did. Its seed is one that no run has, so that it does not write
# over what a learner has saved under a run's seed.
TRIAL_SEED = 1_000_003
_TRIAL_SHARE, _TRIAL_FRAMES = 20, (16_384, 100_000)
_GRAPH_PPO_FRAMES = 10_000_000  # As in the suite cell-free.
_LIBRARIES = ("dmimo-gym", "gymnasium", "numpy", "numba")


def trial_frames(budget: int) -> int:
    return min(int(np.clip(budget // _TRIAL_SHARE, *_TRIAL_FRAMES)), budget)


def default_time_limit(budget: int) -> float:
    """In seconds: an hour, and then enough for 100 frames a second."""
    return 3600 + budget / 100


@contextlib.contextmanager
def learned(
    learner: Learner, counter: FrameCounter, frames: int, seed: int, watchdog: Watchdog, noted: dict[str, Any]
) -> Iterator[Any]:
    """Gives the policy, for use inside the context. What the learning took goes into `noted`, also if it fails."""
    with importable(learner.sources):
        learn = learner.load()  # First, since only the libraries that are loaded by then get the seed.
        watchdog.start()
        started = time.perf_counter()
        try:
            with seeded_generators(seed):
                policy = learn(counter.make_envs, frames, seed)
        finally:
            seconds = round(time.perf_counter() - started, 2)
            noted["learning"] = {"frames": counter.frames, "seconds": seconds, "curve": counter.curve()}
            noted["learning"] |= {"counted": counter.frames > 0 and not counter.saw_another_env}
            noted["learning"] |= {"versions": versions(), "machine": machine()}
        counter.require_within_budget()  # The learner may have caught the error.
        yield checked_policy(policy, learner)


def trained(name: str, task: Task, seed: int, frames: int | None) -> Any:
    """One of the policies that a comparison or a sweep trains. `frames` are rounded up to whole updates."""
    env = make_env(task)
    if name == named.GRAPH_PPO:
        from dmimo_agents.learners import graph_ppo

        try:
            graph_ppo.fitting_scenario(env)
        except ValueError as error:
            warnings.warn(f'{error} So this row is train(rule="none"), which is far weaker.', stacklevel=1)
        else:
            per_update = graph_ppo.Settings.copies * graph_ppo.Settings.steps
            budget = math.ceil((frames or _GRAPH_PPO_FRAMES) / per_update) * per_update
            return graph_ppo.learn(FrameCounter(task, budget, seed).make_envs, budget, seed)
    return dmimo_agents.train(env, seed, steps=frames, check=False, **named.TRAINED[name])


def versions() -> dict[str, str]:
    """Of Python, of what the simulator rests on, and of the learning libraries that are loaded."""
    known = {"torch": "torch", "stable_baselines3": "stable-baselines3", "sb3_contrib": "sb3-contrib", "jax": "jax"}
    found = {"python": platform.python_version()}
    for name in (*_LIBRARIES, *(name for module, name in known.items() if sys.modules.get(module))):
        with contextlib.suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


def machine() -> str:
    """Its kind, and nothing that names it or its owner."""
    processor = platform.processor()
    with contextlib.suppress(OSError, TypeError):
        processor = re.search(r"model name\s*: (.+)", Path("/proc/cpuinfo").read_text())[1]  # type: ignore[index]
    return ", ".join(filter(None, (platform.system(), platform.machine(), processor, f"{os.cpu_count()} cores")))
