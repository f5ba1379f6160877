"""The paper's environments."""

import importlib.util
import subprocess
import sys
import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from benchmarks.timing import COPIES, Row, drawing, peak_mb, ratio, stepper, vector
from dmimo_agents import pretrained
from dmimo_baselines import IBSTS, OGBSPT, PBSBDPT, PBSTDMAPT, QueueAware, usage_floor
from dmimo_gym import Toolkit, evaluate
from dmimo_gym.paper.tasks import MULTI_USER, SINGLE_USER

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


def environments() -> Iterator[Row]:
    for env_id, values, aim in ((SINGLE_USER, 40, "≥ 0.9"), (MULTI_USER, 432, "≥ 0.45")):
        yield ratio(f"{env_id}, vector / NumPy's draws", "≥ 1", vector(env_id), drawing(values))
        yield ratio(
            f"{env_id}, single / CartPole-v1", aim, stepper(gym.make(env_id)), stepper(gym.make("CartPole-v1")), 1
        )
    if importlib.util.find_spec("mobile_env"):
        other = stepper(gym.make("mobile_env:mobile-small-central-v0"))
        yield ratio(f"{SINGLE_USER}, single / mobile-env", "about 100", stepper(gym.make(SINGLE_USER)), other, 1)
    for name, base in (("SlowFading", SINGLE_USER), ("Bursty", MULTI_USER), ("Mobile", MULTI_USER)):
        yield ratio(f"DMIMO-{name}-v0 / {base}", "≥ 0.5", vector(f"DMIMO-{name}-v0"), vector(base))
    clarke, usual = vector("DMIMO-SlowFading-v0", fading="clarke"), vector("DMIMO-SlowFading-v0")
    yield ratio("Clarke's fading / Gauss-Markov", "≥ 0.25", clarke, usual)


def own_policies() -> Iterator[Row]:
    for env_id in (SINGLE_USER, MULTI_USER):
        envs: Any = gym.make_vec(env_id, COPIES)
        step, kit = stepper(envs), Toolkit(envs)
        on = np.random.default_rng(0).random((COPIES, envs.scenario.station_count)) < 0.5
        yield ratio(
            f"{env_id}: time of Toolkit.rates_kbps / a step",
            "≤ 2",
            partial(kit.rates_kbps, envs.channel, on),
            step,
            of_time=True,
        )
    env = gym.make(SINGLE_USER)
    agent = pretrained(env)
    as_function, as_model = (
        partial(evaluate, policy, env, 16_000) for policy in (lambda batch: agent.predict(batch)[0], agent)
    )
    yield ratio("Time of evaluate: a function / the same as a model", "1", as_function, as_model, 16_000, of_time=True)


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
    small, large = peak_mb(lambda: vector(MULTI_USER)()), peak_mb(lambda: vector(MULTI_USER, 10 * COPIES)())
    yield "Memory of 10,240 copies / 1024", f"{large / small:.2f}", "≤ 12", f"{large:.0f} against {small:.1f} MB"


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
