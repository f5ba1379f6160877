"""Speed, side by side in one run, on one core, with random actions. Run it with `make bench`."""

import itertools
import time
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

import dmimo_gym  # noqa: F401

COPIES = 1024
ROUNDS = 7
ROUND_SECONDS = 0.15

Work = Callable[[], object]


def seconds_each(*works: Work) -> list[float]:
    """The median time of a call. The works take turns, so that a busy moment hits them alike."""
    times = np.empty((ROUNDS + 1, len(works)))
    for round_, (index, work) in itertools.product(range(ROUNDS + 1), enumerate(works)):
        calls, start = 0, time.perf_counter()
        while (elapsed := time.perf_counter() - start) < ROUND_SECONDS:
            work()
            calls += 1
        times[round_, index] = elapsed / calls
    return list(np.median(times[1:], axis=0))  # The first round compiles.


def stepper(env: Any) -> Work:
    """One step with a random action, drawn beforehand."""
    env.reset(seed=0)
    env.action_space.seed(0)
    is_vector = isinstance(env, gym.vector.VectorEnv)
    actions = itertools.cycle([env.action_space.sample() for _ in range(32 if is_vector else 1000)])

    def step() -> None:
        _, _, terminated, truncated, _ = env.step(next(actions))
        if not is_vector and (terminated or truncated):
            env.reset()

    return step


def main() -> None:
    generator = np.random.default_rng(0)
    for env_id, values in (
        ("DMIMO-SingleUser-v0", 40),
        ("DMIMO-MultiUser-v0", 432),
        ("DMIMO-SlowFading-v0", 40),
        ("DMIMO-Bursty-v0", 432),
        ("DMIMO-Mobile-v0", 432),
        ("DMIMO-Large-v0", 1536),
    ):
        a, b = seconds_each(
            stepper(gym.make_vec(env_id, COPIES)), lambda: generator.standard_normal((COPIES, values))
        )
        print(a / COPIES * 1e9, b / a)
        a, b = seconds_each(stepper(gym.make(env_id)), stepper(gym.make("CartPole-v1")))
        print(a * 1e6, b / a)


if __name__ == "__main__":
    main()
