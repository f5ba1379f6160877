"""From what the policy asked for to watts, queues and the reward. `dmimo_gym.stages` has the same model in NumPy."""

import math
from enum import IntEnum
from typing import NamedTuple

from dmimo_gym.arrays import Bools, Floats, Ints
from dmimo_gym.compiled.jit import inline, lane_kernel, subroutine
from dmimo_gym.compiled.lanes import (
    WIDTH,
    LaneArray,
    any_lane,
    fill,
    floats,
    log1p,
    read_column,
    where,
    with_lane,
    write_column,
)
from dmimo_gym.radio.fading import random_word
from dmimo_gym.radio.mmse import Downlink
from dmimo_gym.radio.nr import EFFICIENCIES, GAP_DB, GOODPUT
from dmimo_gym.simulator.cell_free.downlink import transmit
from dmimo_gym.simulator.cell_free.state import (
    READY,
    SLEEPING,
    TRANSMITTING,
    WAKING,
    Control,
    Frame,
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

_NR_NATS, _NR_GAP = EFFICIENCIES * math.log(2), 10 ** (GAP_DB / 10)


class Step(IntEnum):
    """Of serving a frame. Stages in NumPy can take the place of `RADIO`, `LINK` and `POWER`."""

    SELECT = 0
    RADIO = 1
    LINK = 2
    AIRTIME = 3
    POWER = 4
    SETTLE = 5


class World(NamedTuple):
    """All that a frame reads and changes."""

    key: LaneArray
    number: LaneArray
    radio: Radio
    power: PowerModel
    gain: Floats
    control: Control
    stations: Stations
    frame: Frame
    queues: Queues
    packets: Packets


@lane_kernel
def serve_frames(
    first: int, end: int, steps: Bools, world: World, chosen: Selection, link: Downlink, moves: Ints, outcome: Outcome
) -> None:
    """Take the marked `steps` for each copy that moves on, in the blocks `first` to `end`."""
    for block in range(first, end):
        copies = range(block * WIDTH, min((block + 1) * WIDTH, len(moves)))
        if steps[Step.SELECT.value]:
            for copy in copies:
                _select(world, copy, moves[copy, 0] == Move.STEP.value)
        if steps[Step.RADIO.value]:
            _pack(world.frame, world.control.power, block, chosen)
            frame_key = random_word(world.key[block], world.number[block])
            transmit(world.radio, world.gain, block, frame_key, chosen, link, world.frame)
        if steps[Step.LINK.value]:
            _link(world.radio, world.frame, block)
        for copy in copies:
            if moves[copy, 0] != Move.STEP.value:
                continue
            if steps[Step.AIRTIME.value] and world.radio.has_micro_sleep:
                world.frame.airtime[copy] = _airtime(world, copy)
            if steps[Step.POWER.value]:
                _draw_power(world.power, world.frame, copy, world.stations.power_w[copy])
            if steps[Step.SETTLE.value]:
                _settle(world, copy, outcome)


@inline
def _waiting(world: World, copy: int, user: int) -> float:
    return float(world.queues.backlog[copy, user] + world.packets.waiting[copy, user, 0])


@inline
def _select(world: World, copy: int, moves_on: bool) -> None:
    """Find the stations' modes and the served users. A copy that does not move on serves nobody."""
    control, frame = world.control, world.frame
    (_, stations), (_, users), has_clusters = frame.mode.shape, frame.served.shape, control.cluster.shape[1] > 0
    fill(frame.sinr[copy], 0.0)
    fill(frame.load[copy], 0.0)
    has_work = transmits = False
    for user in range(users):
        wants = moves_on and _waiting(world, copy, user) > 0.0 and control.power[copy, user] > 0.0
        frame.served[copy, user] = wants and (not has_clusters or _has_station(control, frame, copy, user, False))
        has_work |= frame.served[copy, user]
    if not moves_on:
        return
    for station in range(stations):
        frame.mode[copy, station] = mode = _change_mode(world, copy, station, has_work)
        transmits |= mode == Mode.TRANSMIT.value
    for user in range(users):
        frame.served[copy, user] &= _has_station(control, frame, copy, user, True) if has_clusters else transmits


@subroutine
def _has_station(control: Control, frame: Frame, copy: int, user: int, must_transmit: bool) -> bool:
    found = False
    for station in range(frame.mode.shape[1]):
        counts = not must_transmit or frame.mode[copy, station] == Mode.TRANSMIT.value
        found |= counts and control.cluster[copy, user, station]
    return found


@inline
def _change_mode(world: World, copy: int, station: int, has_work: bool) -> int:
    """Returns the mode of this frame, and leaves the station as the next frame finds it."""
    stations, asked = world.stations, world.control.mode[copy, station]
    mode, left = stations.mode[copy, station], stations.waking[copy, station]
    starts_waking = left == 0 and mode < Mode.READY.value and asked > mode
    if starts_waking:
        left = world.power.wake_frames[mode]
    world.frame.wake_w[copy, station] = world.power.wake_w[mode] if starts_waking else 0.0
    world.frame.is_waking[copy, station] = left > 0
    if left:
        stations.mode[copy, station] = mode if left > 1 else Mode.READY.value
        stations.waking[copy, station] = left - 1
        return int(mode)
    mode = asked if has_work else min(asked, Mode.READY.value)
    stations.mode[copy, station] = min(mode, Mode.READY.value)
    return int(mode)


@inline
def _pack(frame: Frame, power: Floats, block: int, chosen: Selection) -> None:
    fill(chosen.action, floats(0.0))
    for lane in range(WIDTH):
        copy = block * WIDTH + lane
        users = stations = 0
        if copy < len(power):
            for user in range(power.shape[1]):
                if frame.served[copy, user]:
                    chosen.users[lane, users] = user
                    chosen.action[users] = with_lane(chosen.action[users], power[copy, user], lane)
                    users += 1
            for station in range(frame.mode.shape[1]):
                chosen.stations[lane, stations] = station
                stations += frame.mode[copy, station] == Mode.TRANSMIT.value
        chosen.counts[lane, 0] = stations if users else 0
        chosen.counts[lane, 1] = users


@inline
def _link(radio: Radio, frame: Frame, block: int) -> None:
    gap = _NR_GAP if radio.has_nr_link else 1.0
    for user in range(frame.nats.shape[1]):
        total = floats(0.0)
        for subband in range(radio.subbands):
            sinr = read_column(frame.sinr, block, user * radio.subbands + subband)
            if any_lane(sinr > 0.0):
                total += log1p(sinr / gap)
        nats = total / float(radio.subbands)
        if radio.has_nr_link:
            highest = floats(0.0)
            for index in range(len(_NR_NATS)):
                highest = where(nats >= _NR_NATS[index], _NR_NATS[index], highest)
            nats = GOODPUT * highest
        write_column(frame.nats, block, user, nats)


@inline
def _airtime(world: World, copy: int) -> float:
    """The share of the frame until the queue of every user who gets a signal is empty."""
    longest, subbands = 0.0, world.radio.subbands
    for column in range(world.frame.sinr.shape[1]):
        if world.frame.sinr[copy, column] > 0.0:
            user = column // subbands
            rate = world.frame.nats[copy, user] * world.radio.loads_per_nat[user]
            longest = max(longest, _waiting(world, copy, user) / rate)
    return min(longest, 1.0)


@inline
def _draw_power(model: PowerModel, frame: Frame, copy: int, parts: Floats) -> None:
    fill(parts, 0.0)
    airtime = frame.airtime[copy]
    for station in range(frame.mode.shape[1]):
        mode = frame.mode[copy, station]
        parts[WAKING] += frame.wake_w[copy, station]
        if frame.is_waking[copy, station]:
            parts[WAKING] += model.mode_w[mode]
        elif mode == Mode.TRANSMIT.value:
            parts[TRANSMITTING] += airtime * model.mode_w[mode] + (1.0 - airtime) * model.mode_w[Mode.READY.value]
        else:
            parts[READY if mode == Mode.READY.value else SLEEPING] += model.mode_w[mode]
    for station in range(frame.mode.shape[1]):
        parts[TRANSMITTING] += model.load_w * frame.load[copy, station] * airtime


@inline
def _settle(world: World, copy: int, outcome: Outcome) -> None:
    frame, parts = world.frame, world.stations.power_w[copy]
    outcome.cost[copy] = outcome.usage[copy] = 0.0
    for station in range(frame.mode.shape[1]):
        outcome.mode[copy, station] = frame.mode[copy, station]
        outcome.usage[copy] += frame.mode[copy, station] == Mode.TRANSMIT.value
    for user in range(frame.nats.shape[1]):
        rate = frame.nats[copy, user] * world.radio.loads_per_nat[user]
        settle_queue(world.queues, world.packets, copy, user, rate, outcome)
    outcome.power_w[copy] = parts[SLEEPING] + parts[WAKING] + parts[READY] + parts[TRANSMITTING]
    outcome.reward[copy] = -(
        outcome.power_w[copy] / world.power.full_load_w + world.queues.delay_weight * outcome.cost[copy]
    )
