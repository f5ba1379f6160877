"""The hours of an evaluation that spans a day."""

from typing import Any

import numpy as np

from dmimo_gym.arrays import Bools, Floats
from dmimo_gym.scenario import derived


def spread_over_the_day(simulators: list[Any], first: int, total: int, generator: np.random.Generator) -> None:
    """Give the next episodes, from number `first` of `total`, each a moment in its own equal part of the day.

    Hours drawn at random would leave the mean watts uncertain by several percent.
    """
    for simulator in simulators:
        numbers = (first + np.arange(simulator.copies)) % total
        simulator.crowd.next_moment[:] = (numbers + generator.random(simulator.copies)) / total
        first += simulator.copies


def hours_of(scenario: Any, simulators: list[Any]) -> Floats:
    """Of the running episodes."""
    hours = _moments(simulators) * len(derived.activities(scenario)) % 1 * 24
    return np.asarray(hours if scenario.hour is None else np.full(len(hours), scenario.hour))


def is_quiet(scenario: Any, simulators: list[Any]) -> Bools:
    """Whether each running episode lies in the quietest quarter of the hours."""
    quiet = derived.quiet_slots(scenario)
    return np.asarray(quiet[np.minimum((_moments(simulators) * len(quiet) + 1e-9).astype(np.int64), len(quiet) - 1)])


def _moments(simulators: list[Any]) -> Floats:
    return np.concatenate([simulator.crowd.moment for simulator in simulators])
