"""What several test files use."""

from pathlib import Path

import gymnasium as gym
import numpy as np

import dmimo_gym  # noqa: F401

ROOT, DATA = Path(__file__).parents[1], Path(__file__).parent / "data"
SINGLE, MULTI, CELL_FREE = "DMIMO-SingleUser-v0", "DMIMO-MultiUser-v0", "DMIMO-CellFree-v0"
CITY = "DMIMO-City-v0"
ALL_IDS = [name for name in gym.registry if name.startswith("DMIMO-")]


def single(**options):
    return gym.make(SINGLE, **options)


def multi(**options):
    return gym.make(MULTI, **options)


def cell_free(**options):
    return gym.make(CELL_FREE, **options)


def city(**options):
    return gym.make(CITY, **options)


def field(env, observations, name):
    return observations[..., env.unwrapped.observation_fields[name]]


def observations_of(env_id, count, **options):
    return gym.make_vec(env_id, count, **options).reset(seed=11)[0]


def roll(env, steps, seed=0, action=None):
    """The observations, rewards and infos of a run with one action, or with seeded random ones."""
    env.reset(seed=seed)
    env.action_space.seed(seed)
    results = [env.step(env.action_space.sample() if action is None else action) for _ in range(steps)]
    infos = {name: np.array([result[4][name] for result in results]) for name in results[0][4]}
    return np.array([result[0] for result in results]), np.array([result[1] for result in results]), infos


class Rule:
    """A policy from a function of a batch of observations."""

    def __init__(self, function):
        self.function = function

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        return self.function(observation), None


def constant(action):
    return Rule(lambda observations: np.tile(action, (len(observations), 1)))


def random_layout(seed, stations, users):
    generator = np.random.default_rng(seed)
    return {
        "stations": generator.uniform(-45, 45, (stations, 2)),
        "users": generator.uniform(-20, 20, (users, 2)),
    }


def visited(envs, policy, frames=40):
    """The observations of all copies, after the policy has run for a while."""
    observations = envs.reset(seed=0)[0]
    for _ in range(frames):
        observations = envs.step(policy.predict(observations, deterministic=True)[0])[0]
    return observations
