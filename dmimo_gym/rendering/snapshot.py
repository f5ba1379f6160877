"""What a picture shows of one copy: the frame that was served last."""

from typing import Any, NamedTuple

import numpy as np

from dmimo_gym.arrays import Bools, Complexes, Floats, Ints
from dmimo_gym.compiled.lanes import WIDTH, LaneArray, by_copy
from dmimo_gym.scenario.paper import Scenario
from dmimo_gym.simulator.cell_free.simulator import CellFreeSimulator
from dmimo_gym.simulator.cell_free.state import Mode
from dmimo_gym.simulator.paper.simulator import PaperSimulator
from dmimo_gym.simulator.paper.state import Outcome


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


def take_snapshot(scenario: Scenario, simulator: PaperSimulator, served: Served, copy: int) -> Snapshot:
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


class CellFreeSnapshot(NamedTuple):
    stations: Complexes  # (K,) positions
    users: Complexes  # (U,)
    present: Bools  # (U,)
    gain: Floats  # (K, U), and zero outside a user's cluster
    mode: Ints  # (K,)
    is_waking: Bools  # (K,)
    power_w: float
    rate_kbps: Floats  # (U,)
    delay_ms: Floats  # (U,)


class Kept(NamedTuple):
    """Of the frame that is about to be served: what a step overwrites."""

    is_waking: Bools
    users: Complexes
    present: Bools


def keep_cell_free(simulator: CellFreeSimulator) -> Kept:
    users, crowd = simulator.layouts.users.copy(), simulator.crowd
    return Kept(simulator.stations.waking > 0, users, crowd.present.copy() if crowd else np.ones(users.shape, np.bool_))


def take_cell_free_snapshot(simulator: CellFreeSimulator, kept: Kept, outcome: Any, copy: int) -> CellFreeSnapshot:
    """Before an episode's first frame there is no outcome, and the network is shown as it stands."""
    layouts, stations, has_served = simulator.layouts, simulator.stations, outcome.reward[copy] != 0
    kept = kept if has_served else keep_cell_free(simulator)
    mode, cluster = outcome.mode[copy] if has_served else stations.mode[copy], simulator.control.cluster[copy]
    is_waking = has_served & (kept.is_waking[copy] | ((mode < Mode.READY) & (simulator.control.mode[copy] > mode)))
    return CellFreeSnapshot(
        layouts.stations[copy],
        kept.users[copy],
        kept.present[copy],
        layouts.gain[copy] * cluster.T if cluster.size else layouts.gain[copy],
        mode,
        is_waking,
        outcome.power_w[copy],
        outcome.rate_kbps[copy],
        outcome.delay_ms[copy],
    )
