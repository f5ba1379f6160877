"""A built-in that a contributor adds has no kernel, so it must run in NumPy, as the same function of a user's does."""

import dataclasses

import gymnasium as gym
import numpy as np
import pytest

from dmimo_baselines import QueueAware
from dmimo_gym import CellFreeScenario, record, stages
from dmimo_gym.cell_free import stages as built_ins
from dmimo_gym.core import kinds
from dmimo_gym.core.options import Option
from helpers import CELL_FREE, CITY, cell_free

SMALL = {"stations": 4, "users": 3, "area_m": 200}
NEW = {
    "placement": lambda net: tuple(each / 2 for each in stages.uniform(net)),
    "path_loss": lambda net: stages.microcell(net) + 9,
    "traffic": lambda net: np.full((net.copies, 3), 7000.0),
    "fading": lambda net: np.exp(2j * np.pi * net.uniform(3, 16)),
    "precoder": lambda net: stages.mr(net),
    "power_control": lambda net: stages.equal(net) / 2,
    "link": lambda net: stages.shannon(net) / 2,
    "power_model": lambda net: stages.tr38864(net) + 5,
}


@pytest.fixture
def add_built_in(monkeypatch):
    """Does what CONTRIBUTING.md says: a function in stages.py, and its name among the option's choices."""

    def add(stage):
        field = CellFreeScenario.__dataclass_fields__[stage]
        declared = field.metadata[Option]
        names = [*declared.kind.allowed.split(", ")[:-1], "new"]
        kind = kinds.stage_or_each(*names) if stage == "traffic" else kinds.stage(*names)
        monkeypatch.setattr(field, "metadata", {Option: dataclasses.replace(declared, kind=kind)})
        monkeypatch.setattr(built_ins, "new", NEW[stage], raising=False)

    return add


def run(env):
    return record(
        lambda batch: np.tile(env.action_space.high if CITY in str(env) else [3] * 4, (len(batch), 1)), env, 30
    )


@pytest.mark.parametrize(("env_id", "options"), [(CELL_FREE, {}), (CITY, {"stay_s": 0.1, "activity": 0.7})])
@pytest.mark.parametrize("stage", NEW)
def test_it_acts_as_the_same_function_of_a_users_does(stage, env_id, options, add_built_in):
    add_built_in(stage)
    default, added, own = (
        run(gym.make(env_id, **SMALL | options | change))
        for change in ({}, {stage: "new"}, {stage: lambda net: NEW[stage](net)})
    )
    assert not np.array_equal(added["reward"], default["reward"])
    for name in ("observation", "reward", "rate_kbps"):
        np.testing.assert_array_equal(added[name], own[name])


def test_new_traffic_goes_only_to_the_users_who_name_it(add_built_in):
    add_built_in("traffic")
    default, mixed = (
        gym.make_vec(CELL_FREE, 9, **SMALL, traffic=each) for each in ("poisson", ["poisson", "new", "video"])
    )
    usual, waiting = (
        envs.reset(seed=0)[0][:, envs.observation_fields["due"]].reshape(9, 3, -1)[..., -1] for envs in (default, mixed)
    )
    np.testing.assert_array_equal(waiting[:, 0], usual[:, 0])
    np.testing.assert_allclose(waiting[:, 1], 7000 / 20_000)  # A frame's load is 20,000 bytes.
    assert np.ptp(waiting[:, 2]) > 0


def test_a_rule_says_that_it_does_not_know_it(add_built_in, monkeypatch):
    add_built_in("link")
    monkeypatch.setattr("dmimo_baselines.cell_free.tuning.TunedBaseline._tune", lambda self: None)
    with pytest.warns(UserWarning, match="assume the default, built-in link"):
        QueueAware(cell_free(link="new"))
