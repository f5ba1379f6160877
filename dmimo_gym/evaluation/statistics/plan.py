"""How an evaluation's frames are spread over copies."""

import math
from typing import NamedTuple

import numpy as np

from dmimo_gym.checks import invalid
from dmimo_gym.envs.families import copies_that_fit
from dmimo_gym.evaluation.statistics.batches import FEWEST_BATCHES
from dmimo_gym.evaluation.statistics.tally import STRETCHES
from dmimo_gym.scenario import derived
from dmimo_gym.scenario.derived import delay_frames
from dmimo_gym.scenario.families import AnyScenario, family_of

_MOST_COPIES = 1000
_MEMORY_BYTES = 150 * 2**20
_SHORTEST_WARM_UP = 1000
_STEPS_PER_WARM_UP = 4
_FIRST_FRAMES, _MOST_FRAMES = 1_250_000, 160_000_000
# A run may last until a policy right at its target would have shown this many violations.
_VIOLATIONS_AT_TARGET = 1000
# With a new layout in each episode, many short runs show more than a few long ones.
_LAYOUT_FIRST_FRAMES, _LAYOUT_MOST_FRAMES, _STEPS_PER_LAYOUT_WARM_UP = 500_000, 32_000_000, 5
_LONGEST_LAYOUT, _STEPS_PER_CHANGING_WARM_UP = 20_000, 2


class Plan(NamedTuple):
    warm_up: int
    steps: int
    episodes: int = 1  # Each has a warm-up and so many steps, on new layouts.
    layouts: int | None = None  # If it is given, the copies beyond it are not measured.
    # Each copy's steps start after a further, hidden delay of up to so many. A policy that counts frames can then
    # neither fill up for free just before them, nor let the queues run over just before their end.
    stagger: int = 0


def default_frames(scenario: AnyScenario) -> tuple[int, int]:
    """The frames before the first look at the verdict, and how often the run may then double."""
    if derived.has_new_layouts(scenario):
        most = np.clip(
            4 * _VIOLATIONS_AT_TARGET / min(scenario.violation_prob), 8 * _LAYOUT_FIRST_FRAMES, _LAYOUT_MOST_FRAMES
        )
        return _LAYOUT_FIRST_FRAMES, math.ceil(math.log2(most / _LAYOUT_FIRST_FRAMES))
    wanted = np.clip(_VIOLATIONS_AT_TARGET / min(scenario.violation_prob), 2 * _FIRST_FRAMES, _MOST_FRAMES)
    return _FIRST_FRAMES, math.ceil(math.log2(wanted / _FIRST_FRAMES))


def copies_for(scenario: AnyScenario, frames: int) -> int:
    """As many as leaves each one a run several times its warm-up; a divisor of `frames` if one is near."""
    run = (
        layout_steps(scenario) if derived.has_new_layouts(scenario) else _STEPS_PER_WARM_UP * _settling_frames(scenario)
    )
    wanted = np.clip(frames // run, FEWEST_BATCHES, _MOST_COPIES)
    most = min(int(wanted), copies_that_fit(scenario, _MEMORY_BYTES))
    divisors = (copies for copies in range(max(most // 2, FEWEST_BATCHES), most + 1) if frames % copies == 0)
    return max(divisors, default=most)


def frames_for_steps(scenario: AnyScenario, steps: float) -> int:
    """The `frames` at which each copy runs this long, to two digits. More frames first go into more copies."""
    short = steps <= _STEPS_PER_WARM_UP * _settling_frames(scenario)
    frames = steps * (FEWEST_BATCHES if short else min(_MOST_COPIES, copies_that_fit(scenario, _MEMORY_BYTES)))
    unit = 10 ** max(math.floor(math.log10(frames)) - 1, 0)
    return int(min(math.ceil(frames / unit) * unit, 10**18))


def plan_for(scenario: AnyScenario, frames: int, copies: int) -> Plan:
    steps = max(-(-frames // copies), STRETCHES)
    if derived.has_new_layouts(scenario):
        episodes = max(round(steps / (layout_steps(scenario))), 1)
        return Plan(_layout_warm_up(scenario), -(-steps // episodes), episodes)
    return Plan(warm_up=max(min(_settling_frames(scenario), steps), _SHORTEST_WARM_UP), steps=steps)


def frames_for_layouts(scenario: AnyScenario, layouts: int, frames: int | None) -> int:
    if frames is None:
        usual = layout_steps(scenario)
        return layouts * int(np.clip(_LAYOUT_FIRST_FRAMES // layouts, usual, max(_LONGEST_LAYOUT, usual)))
    if frames < STRETCHES * layouts:
        raise invalid(
            "layouts", layouts, f"each needs at least {STRETCHES} frames, and there are frames={frames:,} in all"
        )
    return frames


def copies_for_layouts(scenario: AnyScenario, layouts: int) -> int:
    episodes = -(-layouts // min(_MOST_COPIES, copies_that_fit(scenario, _MEMORY_BYTES)))
    return -(-layouts // episodes)


def plan_for_layouts(scenario: AnyScenario, frames: int, copies: int, layouts: int) -> Plan:
    return Plan(_layout_warm_up(scenario), -(-frames // layouts), -(-layouts // copies), layouts)


def _settling_frames(scenario: AnyScenario) -> int:
    """A queue wanders like a random walk, so it needs about the square of its bound to forget its start."""
    return max(_SHORTEST_WARM_UP, int(4 * delay_frames(scenario).max() ** 2))


def layout_steps(scenario: AnyScenario) -> int:
    """The measured frames of an episode. Where the warm-up is long, more episodes are worth more than longer ones."""
    warm_up = _layout_warm_up(scenario)
    return (
        max(_STEPS_PER_CHANGING_WARM_UP * warm_up, 500)
        if derived.is_mobile(scenario)
        else _STEPS_PER_LAYOUT_WARM_UP * warm_up
    )


def _layout_warm_up(scenario: AnyScenario) -> int:
    return family_of(scenario).layout_warm_up(scenario)
