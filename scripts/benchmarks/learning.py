"""Training, and the benchmark for learners."""

import cProfile
import inspect
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym

from benchmarks.timing import Row, ratio, seconds_each, stepper, vector
from dmimo_agents import make_sb3_env
from dmimo_agents.extra import one_torch_thread
from dmimo_cli import benchmark
from dmimo_cli.runner.counting import FrameCounter
from dmimo_gym.cell_free.tasks import CELL_FREE, CITY
from dmimo_gym.core.task import make_task
from dmimo_gym.paper.tasks import MULTI_USER, SINGLE_USER

# A process of its own has a peak of memory of its own. `learn` returns the frames that it took.
_TRAINING = """
import functools, resource, sys, time, gymnasium as gym, dmimo_agents, dmimo_gym
def learn(steps):
    {}
def run(steps):
    start = time.process_time()
    return learn(steps), time.process_time() - start
run(4096)  # The first compiles. The second has what every run spends on getting ready.
(few, short), (many, long) = run(40_000), run(40_000 + int(sys.argv[2]))
print((many - few) / (long - short), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
"""
_TRAIN = "return dmimo_agents.train(gym.make(sys.argv[1]), steps=steps, check=False).num_timesteps"
_TRAIN_ON_NO_RULE = _TRAIN.replace("check=False", "check=False, rule='none'")
_GRAPH_PPO = """import torch; from dmimo_agents.learners import graph_ppo; torch.set_num_threads(1)
    graph_ppo.learn(functools.partial(gym.make_vec, sys.argv[1]), steps, 0)
    return steps // 4096 * 4096"""


def training() -> Iterator[Row]:
    """`make bench BEFORE=folder` also runs the trainer of the checkout in that folder."""
    for env_id, steps in ((SINGLE_USER, 400_000), (MULTI_USER, 400_000), (CELL_FREE, 150_000), (CITY, 50_000)):
        rate, peak = _training_rate(_TRAIN, env_id, steps)
        yield f"{env_id}: frames a second in training", f"{rate:,.0f}", "", f"{peak:.0f} MB"
        if (before := os.environ.get("BEFORE")) and env_id != CITY:
            earlier = _training_rate(_TRAIN, env_id, steps, Path(before))[0]
            yield f"{env_id}: training / that in BEFORE", f"{rate / earlier:.2f}", "", f"against {earlier:,.0f}"


def _training_rate(body: str, env_id: str, steps: int, checkout: Path | None = None) -> tuple[float, float]:
    paths = (
        {"PYTHONPATH": os.pathsep.join(str(checkout / each) for each in (".", "baselines", "agents"))}
        if checkout
        else {}
    )
    command = [sys.executable, "-P", "-c", _TRAINING.format(body), env_id, str(steps)]
    rate, peak = map(float, subprocess.check_output(command, env=os.environ | paths).split())
    return rate, peak


def learners() -> Iterator[Row]:
    for env_id in (SINGLE_USER, MULTI_USER):
        counted = FrameCounter(make_task(env_id), 10**12, 0).make_envs(256)
        yield ratio(f"{env_id}, counted / bare", "≥ 0.9", stepper(counted), vector(env_id, 256), 256)

    def stock_ppo(make_envs: Any, frames: int, seed: int) -> Any:
        from stable_baselines3 import PPO

        return PPO("MlpPolicy", make_sb3_env(make_envs(64)), n_steps=32, batch_size=512, seed=seed).learn(frames)

    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        runs = benchmark(stock_ppo, "quick", seeds=2, out=folder, workers=1)[-1]["runs"]
        total, learning = time.perf_counter() - start, sum(run["seconds"] for run in runs)
    behind = f"{total - learning:.0f} against {learning:.0f} s"
    yield "The suite quick: time of our own work / stock PPO's learning", f"{total / learning - 1:.2f}", "≤ 1", behind


def graph_ppo() -> Iterator[Row]:
    for env_id, steps in ((CELL_FREE, 150_000), (CITY, 50_000)):
        name, (rate, peak) = f"{env_id}, Graph PPO", _training_rate(_GRAPH_PPO, env_id, steps)
        for other, body in (("on LookAhead", _TRAIN), ("on no rule", _TRAIN_ON_NO_RULE)):
            theirs = _training_rate(body, env_id, steps)[0]
            behind = f"{rate:,.0f} against {theirs:,.0f} frames a second"
            yield f"{name}: training / `train` {other}", f"{rate / theirs:.2f}", "≥ 1", behind
        yield f"{name}: memory in training", f"{peak:.0f} MB", "≤ 2000 MB", ""
        with one_torch_thread():
            yield from _graph_ppo_profile(name, env_id, steps)


def _graph_ppo_profile(name: str, env_id: str, steps: int) -> Iterator[Row]:
    from dmimo_agents.learners.graph_ppo import Copies, Policy, learn, roll_out

    make_envs, profile = partial(gym.make_vec, env_id), cProfile.Profile()
    policy = learn(make_envs, 4096, 0)  # It compiles.
    profile.runcall(learn, make_envs, steps, 0)
    seconds = {entry.code: entry.totaltime for entry in profile.getstats()}
    whole, acting, features, stepping = (
        seconds[inspect.unwrap(each).__code__] for each in (learn, roll_out, Policy.graph, Copies.step)
    )
    parts = (stepping, features, acting - features - stepping, whole - acting)
    shares = ", ".join(f"{each / whole:.0%}" for each in parts)
    yield f"{name}: shares of the time", shares, "", "environment, features, acting, update"
    (decision,) = seconds_each(partial(policy, gym.make(env_id).reset(seed=0)[0]))
    yield f"{name}: a lone decision", f"{1000 * decision:.1f} ms", "≤ 10 ms", ""
