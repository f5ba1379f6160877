"""The cell-free environment, its baselines and its agent."""

import itertools
import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import gymnasium as gym

from benchmarks.timing import Row, Work, drawing, ratio, seconds_each
from dmimo_agents import pretrained
from dmimo_baselines import AlwaysOn, NearestStation, QueueAware, SwitchOff
from dmimo_gym.scenario import CELL_FREE

_COPIES, _VALUES, _FRAMES = 256, 2048, 40


def _run(policy: Any, **options: Any) -> tuple[Work, Work]:
    """A step and a decision, each replayed from a run of the policy."""
    envs = gym.make_vec(CELL_FREE, _COPIES, max_episode_steps=None, **options)
    observations, actions = [envs.reset(seed=0)[0]], []
    for _ in range(_FRAMES):
        actions.append(policy.predict(observations[-1])[0])
        observations.append(envs.step(actions[-1])[0])
    to_decide, snapshot = itertools.cycle(observations[10:]), itertools.cycle(enumerate(actions))

    def step() -> None:
        frame, action = next(snapshot)
        if frame == 0:  # The actions fit only the queues that they were made for. This costs the figure a little.
            envs.reset(seed=0)
        envs.step(action)

    return step, lambda: policy.predict(next(to_decide))


def cell_free() -> Iterator[Row]:
    env, draws = gym.make(CELL_FREE), drawing(_VALUES, _COPIES)
    full_step = _run(AlwaysOn(env))[0]
    yield ratio("CellFree, all stations on / NumPy's draws", "≥ 1.5", full_step, draws, _COPIES)
    for policy in (NearestStation(env), SwitchOff(env, level_db=11), QueueAware(env)):
        step, decide = _run(policy)
        yield ratio(
            f"CellFree, {policy.name}: time of a decision / such a step",
            "≤ 3",
            decide,
            full_step,
            _COPIES,
            of_time=True,
        )
    yield ratio("CellFree, QueueAware's actions / NumPy's draws", "≥ 4", step, draws, _COPIES)
    many = _run(AlwaysOn(gym.make(CELL_FREE, stations=160)), stations=160)[0]
    yield ratio("CellFree, time of 160 stations / 16", "≤ 12", many, full_step, _COPIES, of_time=True)
    agent = pretrained(env)
    decide = _run(agent)[1]
    yield ratio("Graph agent: time of a decision / NumPy's draws", "≤ 4", decide, draws, _COPIES, of_time=True)
    larger = _run(pretrained(gym.make(CELL_FREE, stations=32, users=16)), stations=32, users=16)[1]
    yield ratio("Graph agent: time with four times the links", "≤ 4", larger, decide, _COPIES, of_time=True)
    same, others = env.reset(seed=0)[0], itertools.cycle([env.reset()[0] for _ in range(50)])
    known, new = seconds_each(partial(agent.predict, same), lambda: agent.predict(next(others)))
    yield "Graph agent: a lone decision", f"{1000 * known:.2f} ms", "≤ 10 ms", f"{1000 * new:.2f} ms on a new layout"
    yield _training(seconds_each(step)[0] / _COPIES)


def _training(seconds_a_step: float) -> Row:
    from dmimo_agents.graph.training import GraphTraining

    run, start = GraphTraining(gym.make(CELL_FREE), 0, 100_000), time.perf_counter()
    run.run()
    whole = (time.perf_counter() - start) / run.recipe.steps
    return (
        "CellFree: share of PPO's time in the environment",
        f"{seconds_a_step / whole:.2f}",
        "",
        f"{1 / whole:,.0f} frames a second",
    )
