"""Speed and memory, as ratios measured side by side in one run. Run it with `make bench` on an idle machine."""

import importlib.util
import itertools
import platform
import subprocess
import sys
import time
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from rich.console import Console
from rich.table import Table
from threadpoolctl import threadpool_limits

from dmimo_baselines import IBSTS, OGBSPT, PBSBDPT, PBSTDMAPT, QueueAware, usage_floor
from dmimo_gym.scenario import MULTI_USER, SINGLE_USER

COPIES, ROUNDS, ROUND_SECONDS = 1024, 7, 0.08

Work = Callable[[], object]
# What is measured, its figure, the aim, and the times or sizes behind it.
Row = tuple[str, str, str, str]

_EVALUATION = """
import resource, sys, time, gymnasium as gym, dmimo_gym, dmimo_baselines
env = gym.make(sys.argv[1])
policy, start = getattr(dmimo_baselines, sys.argv[2])(env), time.perf_counter()
dmimo_gym.evaluate(policy, env, int(sys.argv[3]))
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
if sys.platform == "linux":  # There, getrusage counts the parent's memory too.
    peak = int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 2**10
print(time.perf_counter() - start, peak)
"""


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


def drawing(values: int) -> Work:
    generator = np.random.default_rng(0)
    return lambda: generator.standard_normal((COPIES, values))


def environments() -> Iterator[Row]:
    for env_id, values, aim in ((SINGLE_USER, 40, "≥ 0.5"), (MULTI_USER, 432, "≥ 0.25")):
        yield ratio(f"{env_id}, vector / NumPy's draws", "≥ 0.7, aim 1", vector(env_id), drawing(values))
        yield ratio(
            f"{env_id}, single / CartPole-v1", aim, stepper(gym.make(env_id)), stepper(gym.make("CartPole-v1")), 1
        )
    if importlib.util.find_spec("mobile_env"):
        other = stepper(gym.make("mobile_env:mobile-small-central-v0"))
        yield ratio(f"{SINGLE_USER}, single / mobile-env", "about 100", stepper(gym.make(SINGLE_USER)), other, 1)
    for name, base in (("SlowFading", SINGLE_USER), ("Bursty", MULTI_USER), ("Mobile", MULTI_USER)):
        yield ratio(f"DMIMO-{name}-v0 / {base}", "≥ 0.5", vector(f"DMIMO-{name}-v0"), vector(base))


def scaling() -> Iterator[Row]:
    yield ratio("Two threads / one, multi-user", "≥ 1.6", vector(MULTI_USER, num_threads=2), vector(MULTI_USER))
    stations = np.random.default_rng(0).uniform(-45, 45, (60, 2))
    yield ratio(
        "Time of 60 stations / 6",
        "≤ 15",
        vector(MULTI_USER, stations=stations),
        vector(MULTI_USER, stations=stations[:6]),
        of_time=True,
    )
    yield ratio(
        "Time of 10,240 copies / 1024", "≤ 12", vector(MULTI_USER, 10 * COPIES), vector(MULTI_USER), of_time=True
    )
    small, large = _peak_mb(COPIES), _peak_mb(10 * COPIES)
    yield "Memory of 10,240 copies / 1024", f"{large / small:.2f}", "≤ 12", f"{large:.0f} against {small:.1f} MB"


def _peak_mb(copies: int) -> float:
    tracemalloc.start()
    vector(MULTI_USER, copies)()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def baselines() -> Iterator[Row]:
    for env_id, schemes in ((SINGLE_USER, (IBSTS, OGBSPT, QueueAware)), (MULTI_USER, (PBSBDPT, PBSTDMAPT, QueueAware))):
        envs = gym.make_vec(env_id, COPIES)
        step, observations = stepper(envs), envs.step(envs.action_space.sample())[0]
        for build in (usage_floor, *schemes):
            start = time.perf_counter()
            policy: Any = build(envs)
            yield f"{env_id}, {build.__name__}: ready in", f"{time.perf_counter() - start:.1f} s", "≤ 15 s", ""
            if build is not usage_floor:
                yield ratio(
                    f"{env_id}, {build.__name__}: time of a decision / a step",
                    "≤ 2",
                    partial(policy.predict, observations),
                    step,
                    of_time=True,
                )
    for env_id, scheme, frames in (
        (SINGLE_USER, "IBSTS", 10**6),
        (SINGLE_USER, "IBSTS", 10**7),
        (MULTI_USER, "PBSBDPT", 10**6),
    ):
        seconds, peak = map(
            float, subprocess.check_output([sys.executable, "-c", _EVALUATION, env_id, scheme, str(frames)]).split()
        )
        yield f"Evaluating {scheme} on {frames:,} frames", f"{peak:.0f} MB", "≤ 500 MB", f"{seconds:.1f} s"


def training() -> Iterator[Row]:
    from dmimo_agents.training.run import Training

    for env_id in (SINGLE_USER, MULTI_USER):
        run = Training(gym.make(env_id), 0, 100_000)
        start = time.perf_counter()
        run.run()
        whole = (time.perf_counter() - start) / run.recipe.steps
        inside = seconds_each(vector(env_id, run.recipe.copies))[0] / run.recipe.copies
        yield (
            f"{env_id}: share of PPO's time in the environment",
            f"{inside / whole:.2f}",
            "< 0.2",
            f"{1 / whole:,.0f} frames a second",
        )


def main() -> None:
    table = Table(
        "Measurement", "Figure", "Aim", "Behind it", title=f"{platform.machine()}, Python {platform.python_version()}"
    )
    console = Console(width=None if sys.stdout.isatty() else 160)
    with threadpool_limits(1), console.status("Measuring"):
        for row in itertools.chain(environments(), scaling(), baselines(), training()):
            table.add_row(*row)
    console.print(table)
    console.print("On the first run, the times to get ready include compilation.")


if __name__ == "__main__":
    main()
