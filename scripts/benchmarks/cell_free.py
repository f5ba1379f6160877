"""The cell-free environment, its baselines and its agent."""

import copy
import itertools
import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import gymnasium as gym

from benchmarks.timing import Row, Work, drawing, peak_mb, ratio, seconds_each, stepper
from dmimo_agents import pretrained
from dmimo_baselines import AlwaysOn, LookAhead, NearestStation, QueueAware, SwitchOff
from dmimo_baselines.cell_free.look_ahead.constants import CITY_VARIANT, fitted
from dmimo_baselines.cell_free.look_ahead.policy import Rule
from dmimo_gym import evaluate, record, stages
from dmimo_gym.cell_free.tasks import CELL_FREE, CITY
from dmimo_gym.paper.tasks import MULTI_USER, SINGLE_USER
from dmimo_gym.wrappers import vector

_COPIES, _VALUES, _FRAMES, _CITY_FRAMES = 256, 2048, 40, 100
_LARGER: dict[str, Any] = {"stations": 32, "users": 16}
_LARGER_CITY: dict[str, Any] = {"stations": 49, "users": 36, "area_m": 700}


def _full_step(**options: Any) -> Work:
    return _run(AlwaysOn(gym.make(CELL_FREE, **options)), **options)[0]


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
    full_step = _full_step()
    yield ratio("CellFree, all stations on / NumPy's draws", "≥ 3.5", full_step, draws, _COPIES)
    start = time.perf_counter()
    LookAhead(env)
    yield "CellFree, LookAhead is ready in", f"{time.perf_counter() - start:.0f} s", "≤ 60 s", ""
    for policy in (NearestStation(env), SwitchOff(env, level_db=11), LookAhead(env), QueueAware(env)):
        step, decide = _run(policy)
        yield ratio(
            f"CellFree, {policy.name}: time of a decision / such a step",
            "≤ 5",
            decide,
            full_step,
            _COPIES,
            of_time=True,
        )
    yield ratio("CellFree, QueueAware's actions / NumPy's draws", "≥ 4", step, draws, _COPIES)
    many = _full_step(stations=160)
    yield ratio("CellFree, time of 160 stations / 16", "≤ 12", many, full_step, _COPIES, of_time=True)


def shipped_agents() -> Iterator[Row]:
    for env_id in (MULTI_USER, "DMIMO-Large-v0", CELL_FREE, CITY):
        env = gym.make(env_id)
        agent = pretrained(env)
        (seconds,) = seconds_each(_replayed(agent, record(agent, env, 2 * _CITY_FRAMES)["observation"][_CITY_FRAMES:]))
        yield f"{env_id}: a lone decision of the shipped agent", f"{1000 * seconds:.2f} ms", "≤ 10 ms", ""
    usual, larger = (_run(pretrained(gym.make(CELL_FREE, **each)), **each)[1] for each in ({}, _LARGER))
    yield ratio("CellFree agent: time with four times the links", "≤ 5", larger, usual, _COPIES, of_time=True)
    usual, larger = (_in_the_city(pretrained, **each)[1] for each in ({}, _LARGER_CITY))
    yield ratio("City agent: time with 3.92 times the links", "≤ 5", larger, usual, _COPIES, of_time=True)


def _replayed(policy: Any, observations: Any) -> Work:
    following = itertools.cycle(observations)
    return lambda: policy.predict(next(following))


def city() -> Iterator[Row]:
    step, nearest = _in_the_city(NearestStation)
    yield ratio("City, NearestStation's actions / NumPy's draws", "≥ 0.75", step, drawing(_VALUES, _COPIES), _COPIES)
    many = _in_the_city(NearestStation, stations=250)[0]
    yield ratio("City, time of 250 stations / 25", "≤ 12", many, step, _COPIES, of_time=True)
    for name, decide in (("NearestStation", nearest), ("LookAhead", _in_the_city(_untuned_look_ahead)[1])):
        yield ratio(f"City, {name}: time of a decision / that step", "≤ 5", decide, step, _COPIES, of_time=True)


def _untuned_look_ahead(envs: Any) -> Rule:
    return Rule(envs, fitted(CITY_VARIANT))


def _in_the_city(make: Any, **options: Any) -> tuple[Work, Work]:
    """`_run`, after the start, where all stations are awake. The step goes back to a copy of the warm network."""
    envs = gym.make_vec(CITY, _COPIES, max_episode_steps=None, **options)
    policy, observations, actions = make(envs), [envs.reset(seed=0)[0]], []
    for _ in range(_FRAMES):
        observations = [envs.step(policy.predict(observations[0])[0])[0]]
    warm = copy.deepcopy(envs)
    for _ in range(_CITY_FRAMES):
        actions.append(policy.predict(observations[-1])[0])
        observations.append(envs.step(actions[-1])[0])
    steps = (partial(each.step, action) for each in map(copy.deepcopy, itertools.repeat(warm)) for action in actions)
    return lambda: next(steps)(), _replayed(policy, observations)


def changed_models() -> Iterator[Row]:
    draws = drawing(_VALUES, _COPIES)
    options: Any
    for name, aim, options in (
        ("nr, micro sleep and the power action", "≥ 3", {"link": "nr", "micro_sleep": True, "control": "mode,power"}),
        ("own power_model", "≥ 0.25", {"power_model": lambda net: stages.tr38864(net) + 4.0 * net.transmitting}),
        ("own link", "≥ 0.25", {"link": partial(stages.shannon, gap_db=3)}),
        ("own traffic", "≥ 0.25", {"traffic": lambda net: 50_000.0 * (net.uniform(8) < 0.4)}),
        ("own precoder, maximum ratio", "≥ 0.25", {"precoder": lambda net: stages.mr(net)}),
        ("own power_control", "≥ 0.25", {"power_control": partial(stages.fractional, exponent=-1)}),
        ("own fading", "≥ 0.25", {"fading": lambda net: stages.rayleigh(net)}),
        *(
            (
                f"{precoder}, {pilots} pilots, clusters {clusters}",
                "≥ 0.1",
                {"precoder": precoder, "pilots": pilots, "clusters": clusters},
            )
            for precoder in ("mmse", "zf", "local-mmse")
            for pilots, clusters in ((4, "all"), (4, "per-pilot"), (8, 4))
        ),
    ):
        yield ratio(f"CellFree, {name} / NumPy's draws", aim, _full_step(**options), draws, _COPIES)
    yield ratio("CellFree, time of four sub-bands / one", "≤ 4", _full_step(subbands=4), _full_step(), _COPIES, True)
    few, many = (peak_mb(partial(_one_step, copies, precoder="mr")) for copies in (_COPIES, 10 * _COPIES))
    yield (
        "CellFree in NumPy, memory of 2560 copies / 256",
        f"{many / few:.1f}",
        "≤ 12",
        f"{many:.0f} against {few:.0f} MB",
    )
    large = gym.make(CELL_FREE, stations=100, users=40, area_m=1000, clusters=8)
    peak = peak_mb(partial(evaluate, AlwaysOn(large), large, 1000))
    yield "Evaluating 100 stations and 40 users with clusters of 8", f"{peak:.0f} MB", "≤ 2000 MB", ""


def own_problems() -> Iterator[Row]:
    usual, options = _full_step(), dict[str, Any]()
    for name, options in (
        ("link powers with full buffers", {"control": "link_power", "traffic": "full-buffer"}),
        ("one simple metric", {"metrics": {"sum_rate": lambda net: net.delivered_kbps.sum(axis=1)}}),
    ):
        yield ratio(f"CellFree, {name} / the default, all stations on", "≥ 0.5", _full_step(**options), usual, _COPIES)


def _one_step(copies: int, **options: Any) -> None:
    stepper(gym.make_vec(CELL_FREE, copies, **options))()


def wrappers() -> Iterator[Row]:
    for name, aim, env_ids in (
        ("LagrangianReward", "≥ 0.8", (SINGLE_USER, MULTI_USER, CELL_FREE, CITY)),
        ("BoxAction", "≥ 0.8", ("DMIMO-SingleUserDiscrete-v0", CELL_FREE)),
        ("GraphObservation", "≥ 0.5", (CELL_FREE, CITY)),
        ("PerStation", "≥ 0.5", (CELL_FREE, CITY)),
    ):
        for env_id in env_ids:
            wrapped, bare = getattr(vector, name)(gym.make_vec(env_id, _COPIES)), gym.make_vec(env_id, _COPIES)
            yield ratio(f"{env_id}, {name} / bare", aim, _all_on(wrapped), _all_on(bare), _COPIES)


def _all_on(envs: Any) -> Work:
    """The highest action, which does the same in every form."""
    space = envs.action_space
    action = space.high if isinstance(space, gym.spaces.Box) else space.nvec - 1
    envs.reset(seed=0)
    return lambda: envs.step(action)
