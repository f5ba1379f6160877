"""What a picture shows of one copy: the frame that was served last."""

from typing import NamedTuple

import numpy as np

from dmimo_gym.arrays import Complexes, Floats
from dmimo_gym.compiled.lanes import WIDTH, LaneArray, by_copy
from dmimo_gym.scenario.paper import Scenario
from dmimo_gym.simulator.core import Simulator
from dmimo_gym.simulator.state import Outcome


class Snapshot(NamedTuple):
    users: Complexes  # (U,) positions
    channel: Complexes  # (N, T)
    duty: Floats  # (K,) by station
    diagonalise: bool
    share: Floats  # (U,)
    rate_kbps: Floats  # (U,)
    delay_ms: Floats  # (U,)


class Served(NamedTuple):
    """What a step leaves behind for pictures. It is cheap to keep, since most steps are never drawn."""

    channel: LaneArray
    outcome: Outcome


def take_snapshot(scenario: Scenario, simulator: Simulator, served: Served, copy: int) -> Snapshot:
    (block, lane), process, outcome = divmod(copy, WIDTH), simulator.process, served.outcome
    users = (
        process.walk.position[copy] if process and len(process.walk.position) else np.array(scenario.users) @ (1, 1j)
    )
    return Snapshot(
        users=users,
        channel=by_copy(served.channel[block : block + 1], WIDTH)[lane],
        duty=outcome.duty[copy],
        diagonalise=bool(simulator.control.diagonalise[copy, 0]),
        share=simulator.control.share[copy],
        rate_kbps=outcome.rate_kbps[copy],
        delay_ms=outcome.delay_ms[copy],
    )
