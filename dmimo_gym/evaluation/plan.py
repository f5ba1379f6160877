"""How an evaluation's frames are spread over copies and hours, and which of them count as independent."""

import math
from typing import Any, NamedTuple

import numpy as np

from dmimo_gym.arrays import Bools, Floats, Ints
from dmimo_gym.checks import invalid
from dmimo_gym.core.scenario import BaseScenario
from dmimo_gym.evaluation.copies import AnyVectorEnv, copies_that_fit, simulators_of

STRETCHES = 16
_MOST_COPIES = 1000
_MEMORY_BYTES = 150 * 2**20
SHORTEST_WARM_UP = 1000
_STEPS_PER_WARM_UP = 4
_FIRST_FRAMES, _MOST_FRAMES = 1_250_000, 160_000_000
# A run may last until a policy right at its target would have shown this many violations.
_VIOLATIONS_AT_TARGET = 1000
# With a new layout in each episode, many short runs show more than a few long ones.
_LAYOUT_FIRST_FRAMES, _LAYOUT_MOST_FRAMES, _STEPS_PER_LAYOUT_WARM_UP = 500_000, 32_000_000, 5
_LONGEST_LAYOUT, _STEPS_PER_CHANGING_WARM_UP = 20_000, 2
FEWEST_BATCHES, _MOST_LAYOUT_BATCHES = 16, 1000
NOT_MEASURED = -1  # In place of a batch.


class EvaluationPlan(NamedTuple):
    warm_up: int
    steps: int
    episodes: int = 1  # Each has a warm-up and so many steps, on new layouts.
    layouts: int | None = None  # If it is given, the copies beyond it are not measured.
    # Each copy's steps start after a further, hidden delay of up to so many. A policy that counts frames can then
    # neither fill up for free just before them, nor let the queues run over just before their end.
    stagger: int = 0


def default_frames(scenario: BaseScenario) -> tuple[int, int]:
    """The frames before the first look at the verdict, and how often the run may then double."""
    if scenario.has_new_layouts:
        most = np.clip(
            4 * _VIOLATIONS_AT_TARGET / min(scenario.violation_prob), 8 * _LAYOUT_FIRST_FRAMES, _LAYOUT_MOST_FRAMES
        )
        return _LAYOUT_FIRST_FRAMES, math.ceil(math.log2(most / _LAYOUT_FIRST_FRAMES))
    wanted = np.clip(_VIOLATIONS_AT_TARGET / min(scenario.violation_prob), 2 * _FIRST_FRAMES, _MOST_FRAMES)
    return _FIRST_FRAMES, math.ceil(math.log2(wanted / _FIRST_FRAMES))


def copies_for(scenario: BaseScenario, frames: int, shortest_warm_up: int = SHORTEST_WARM_UP) -> int:
    """As many as leaves each one a run several times its warm-up; a divisor of `frames` if one is near."""
    warm_up = _settling_frames(scenario, shortest_warm_up)
    run = layout_steps(scenario) if scenario.has_new_layouts else _STEPS_PER_WARM_UP * warm_up
    wanted = np.clip(frames // run, FEWEST_BATCHES, _MOST_COPIES)
    most = min(int(wanted), copies_that_fit(scenario, _MEMORY_BYTES))
    divisors = (copies for copies in range(max(most // 2, FEWEST_BATCHES), most + 1) if frames % copies == 0)
    return max(divisors, default=most)


def frames_for_steps(scenario: BaseScenario, steps: float) -> int:
    """The `frames` at which each copy runs this long, to two digits. More frames first go into more copies."""
    short = steps <= _STEPS_PER_WARM_UP * _settling_frames(scenario)
    frames = steps * (FEWEST_BATCHES if short else min(_MOST_COPIES, copies_that_fit(scenario, _MEMORY_BYTES)))
    unit = 10 ** max(math.floor(math.log10(frames)) - 1, 0)
    return int(min(math.ceil(frames / unit) * unit, 10**18))


def plan_for(
    scenario: BaseScenario, frames: int, copies: int, shortest_warm_up: int = SHORTEST_WARM_UP
) -> EvaluationPlan:
    steps = max(-(-frames // copies), STRETCHES)
    if scenario.has_new_layouts:
        episodes = max(round(steps / (layout_steps(scenario))), 1)
        return EvaluationPlan(scenario.layout_warm_up, -(-steps // episodes), episodes)
    return EvaluationPlan(max(min(_settling_frames(scenario, shortest_warm_up), steps), shortest_warm_up), steps)


def frames_for_layouts(scenario: BaseScenario, layouts: int, frames: int | None) -> int:
    if frames is None:
        usual = layout_steps(scenario)
        return layouts * int(np.clip(_LAYOUT_FIRST_FRAMES // layouts, usual, max(_LONGEST_LAYOUT, usual)))
    if frames < STRETCHES * layouts:
        raise invalid(
            "layouts", layouts, f"each needs at least {STRETCHES} frames, and there are frames={frames:,} in all"
        )
    return frames


def copies_for_layouts(scenario: BaseScenario, layouts: int) -> int:
    episodes = -(-layouts // min(_MOST_COPIES, copies_that_fit(scenario, _MEMORY_BYTES)))
    return -(-layouts // episodes)


def plan_for_layouts(scenario: BaseScenario, frames: int, copies: int, layouts: int) -> EvaluationPlan:
    return EvaluationPlan(scenario.layout_warm_up, -(-frames // layouts), -(-layouts // copies), layouts)


def _settling_frames(scenario: BaseScenario, shortest: int = SHORTEST_WARM_UP) -> int:
    """A queue wanders like a random walk, so it needs about the square of its bound to forget its start."""
    return max(shortest, int(4 * scenario.delay_frames.max() ** 2))


def layout_steps(scenario: BaseScenario) -> int:
    """The measured frames of an episode. Where the warm-up is long, more episodes are worth more than longer ones."""
    warm_up = scenario.layout_warm_up
    return (
        max(_STEPS_PER_CHANGING_WARM_UP * warm_up, 500) if scenario.is_mobile else _STEPS_PER_LAYOUT_WARM_UP * warm_up
    )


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
    moments = np.concatenate([simulator.crowd.moment for simulator in simulators])
    hours = moments * len(scenario.activities) % 1 * 24
    return np.asarray(hours if scenario.hour is None else np.full(len(hours), scenario.hour))


def is_quiet(simulators: list[Any]) -> Bools:
    """Whether each running episode lies in the quietest quarter of the hours."""
    return np.concatenate([simulator.is_quiet() for simulator in simulators])


class Batches:
    """Whole copies, as a rule. Too few copies are cut into stretches, and what is replayed into parts of itself.

    Where each episode has a new layout, a batch is a set of whole episodes. Over a day, the second half of the
    batches holds the quiet hours.
    """

    def __init__(self, scenario: BaseScenario, envs: AnyVectorEnv, steps: int) -> None:
        self._simulators, self._steps, self._by_layout = simulators_of(envs), steps, scenario.has_new_layouts
        self._copies = np.arange(envs.num_envs)[:, None].repeat(scenario.user_count, axis=1)
        self._cuts = -(-FEWEST_BATCHES // envs.num_envs)
        self._replayed = None if self._by_layout else scenario.replay_frames
        self._scenario, self._periods = scenario, 2 if scenario.spans_the_day else 1
        replay = getattr(self._simulators[0], "replay", None)
        self._follows_recording = replay is not None and replay.recording.frames == self._replayed
        if self._by_layout:
            self.count = _MOST_LAYOUT_BATCHES * self._periods
        else:
            self.count = FEWEST_BATCHES if self._replayed else self._cuts * envs.num_envs

    def of_step(self, episode: int, step: int | Ints) -> Ints:
        """The batch of the frame that each user of each copy is about to have. Shape (copies, U)."""
        if self._by_layout:
            batches = (self._copies + episode * len(self._copies)) % _MOST_LAYOUT_BATCHES
            if self._periods > 1:
                batches += _MOST_LAYOUT_BATCHES * is_quiet(self._simulators)[:, None]
            return batches
        if self._replayed:
            positions = [
                each.replay.position[:, None] if self._follows_recording else each.traffic.trace_position
                for each in self._simulators
            ]
            return np.asarray(np.concatenate(positions) * FEWEST_BATCHES // self._replayed + 0 * self._copies)
        if self._cuts == 1:
            return self._copies
        return np.asarray(self._copies * self._cuts + step * self._cuts // self._steps % self._cuts)
