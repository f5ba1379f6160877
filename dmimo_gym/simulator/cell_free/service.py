"""From the modes that were asked for to watts, queues and the reward."""

from typing import NamedTuple

from dmimo_gym.arrays import Floats, Ints
from dmimo_gym.compiled.jit import inline, lane_kernel
from dmimo_gym.compiled.lanes import WIDTH, LaneArray, get_lane
from dmimo_gym.radio.fading import random_word
from dmimo_gym.radio.mmse import Downlink
from dmimo_gym.simulator.cell_free.downlink import transmit
from dmimo_gym.simulator.cell_free.state import (
    READY,
    SLEEPING,
    TRANSMITTING,
    WAKING,
    Mode,
    Outcome,
    PowerModel,
    Radio,
    Selection,
    Stations,
)
from dmimo_gym.simulator.queues import settle_queue
from dmimo_gym.simulator.state import Move, Queues
from dmimo_gym.traffic.packets import Packets


class World(NamedTuple):
    """All that a frame reads and changes."""

    key: LaneArray
    number: LaneArray
    radio: Radio
    power: PowerModel
    gain: Floats
    stations: Stations
    queues: Queues
    packets: Packets


@lane_kernel
def serve_frames(
    first: int, end: int, world: World, chosen: Selection, link: Downlink, moves: Ints, outcome: Outcome
) -> None:
    """Serve the frame of each copy that takes a step, in the blocks `first` to `end`."""
    for block in range(first, end):
        for lane in range(WIDTH):
            copy = block * WIDTH + lane
            chosen.counts[lane, 0] = chosen.counts[lane, 1] = 0
            if copy < len(moves) and moves[copy, 0] == Move.STEP.value:
                _select(world, copy, lane, chosen, outcome)
        transmit(world.radio, world.gain, block, random_word(world.key[block], world.number[block]), chosen, link)
        for lane in range(min(WIDTH, len(moves) - block * WIDTH)):
            if moves[block * WIDTH + lane, 0] == Move.STEP.value:
                _settle(world, block * WIDTH + lane, lane, chosen, outcome)


@inline
def _select(world: World, copy: int, lane: int, chosen: Selection, outcome: Outcome) -> None:
    users = active = 0
    for user in range(len(world.queues.bound)):
        chosen.users[lane, users] = user
        users += world.queues.backlog[copy, user] + world.packets.waiting[copy, user, 0] > 0.0
    for part in range(world.stations.power_w.shape[1]):
        world.stations.power_w[copy, part] = 0.0
    for station in range(outcome.mode.shape[1]):
        outcome.mode[copy, station] = mode = _change_mode(world.power, world.stations, copy, station, users > 0)
        chosen.stations[lane, active] = station
        active += mode == Mode.TRANSMIT.value
    chosen.counts[lane, 0], chosen.counts[lane, 1] = active, users if active else 0


@inline
def _change_mode(model: PowerModel, stations: Stations, copy: int, station: int, has_data: bool) -> int:
    """The mode of this frame. Charges its power, and leaves the station as the next frame finds it."""
    mode, asked, left = stations.mode[copy, station], stations.action[copy, station], stations.waking[copy, station]
    if left == 0 and mode < Mode.READY.value and asked > mode:
        left = model.wake_frames[mode]
        stations.power_w[copy, WAKING] += model.wake_w[mode]
    if left:
        stations.power_w[copy, WAKING] += model.mode_w[mode]
        stations.mode[copy, station], stations.waking[copy, station] = mode if left > 1 else Mode.READY.value, left - 1
        return int(mode)
    mode = asked if has_data else min(asked, Mode.READY.value)
    part = SLEEPING if mode < Mode.READY.value else READY if mode == Mode.READY.value else TRANSMITTING
    stations.power_w[copy, part] += model.mode_w[mode]
    stations.mode[copy, station] = min(mode, Mode.READY.value)
    return int(mode)


@inline
def _settle(world: World, copy: int, lane: int, chosen: Selection, outcome: Outcome) -> None:
    parts, served = world.stations.power_w[copy], 0
    outcome.cost[copy] = 0.0
    for place in range(chosen.counts[lane, 0]):
        parts[TRANSMITTING] += world.power.load_w * get_lane(chosen.load[place], lane)
    for user in range(len(world.queues.bound)):
        rate = 0.0
        if served < chosen.counts[lane, 1] and chosen.users[lane, served] == user:
            rate, served = get_lane(chosen.rate[served], lane) * world.radio.loads_per_nat[user], served + 1
        settle_queue(world.queues, world.packets, copy, user, rate, outcome)
    outcome.usage[copy] = chosen.counts[lane, 0]
    outcome.power_w[copy] = parts[SLEEPING] + parts[WAKING] + parts[READY] + parts[TRANSMITTING]
    outcome.reward[copy] = -(
        outcome.power_w[copy] / world.power.full_load_w + world.queues.delay_weight * outcome.cost[copy]
    )
