"""Times taken side by side, and what they are taken of."""

import itertools
import time
import tracemalloc
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

COPIES, ROUNDS, ROUND_SECONDS = 1024, 7, 0.08
Work = Callable[[], object]
# What is measured, its figure, the aim, and the times or sizes behind it.
Row = tuple[str, str, str, str]


def seconds_each(*works: Work) -> list[float]:
    """The median time of a call. The works take turns, so that a busy moment hits them alike."""
    times = np.empty((ROUNDS + 1, len(works)))
    for turn, (index, work) in itertools.product(range(ROUNDS + 1), enumerate(works)):
        calls, start = 0, time.perf_counter()
        while (elapsed := time.perf_counter() - start) < ROUND_SECONDS:
            work()
            calls += 1
        times[turn, index] = elapsed / calls
    return list(np.median(times[1:], axis=0))  # The first turn warms up.


def ratio(name: str, aim: str, first: Work, second: Work, frames: int = COPIES, of_time: bool = False) -> Row:
    """The speed of `first` over that of `second`, or its time over the other's."""
    ours, theirs = (1e6 * seconds / frames for seconds in seconds_each(first, second))
    figure = ours / theirs if of_time else theirs / ours
    return name, f"{figure:.2f}", aim, f"{ours:,.2f} against {theirs:,.2f} µs a frame"


def stepper(env: Any) -> Work:
    """One step with a random action, drawn beforehand."""
    env.reset(seed=0)
    env.action_space.seed(0)
    is_vector = isinstance(env, gym.vector.VectorEnv)
    actions = itertools.cycle([env.action_space.sample() for _ in range(16 if is_vector else 1000)])

    def step() -> None:
        _, _, terminated, truncated, _ = env.step(next(actions))
        if not is_vector and (terminated or truncated):
            env.reset()

    return step


def vector(env_id: str, copies: int = COPIES, **options: Any) -> Work:
    return stepper(gym.make_vec(env_id, copies, **options))


def drawing(values: int, copies: int = COPIES) -> Work:
    generator = np.random.default_rng(0)
    return lambda: generator.standard_normal((copies, values))


def peak_mb(work: Work) -> float:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6
