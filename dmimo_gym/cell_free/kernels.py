"""The compiled steps of a frame, from the action to watts and queues. `stages.py` has the same model in NumPy."""

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from dmimo_gym.arrays import Bools, Floats, Ints
from dmimo_gym.cell_free.downlink import Downlink, transmit
from dmimo_gym.cell_free.stages import EFFICIENCIES, GAP_DB, GOODPUT
from dmimo_gym.cell_free.state import (
    READY,
    SLEEPING,
    TRANSMITTING,
    WAKING,
    CellFreeOutcome,
    Control,
    Layouts,
    Mode,
    PowerModel,
    Radio,
    Selection,
    Service,
    Stations,
)
from dmimo_gym.compiled.jit import inline, lane_kernel, subroutine
from dmimo_gym.compiled.lanes import LaneArray, fill, log1p, maximum, minimum, read_column, write_column
from dmimo_gym.compiled.vector_types import WIDTH, any_lane, floats, get_lane, where, with_lane
from dmimo_gym.core.calls import Move
from dmimo_gym.core.packets import NO_ROW, PacketSizes
from dmimo_gym.core.queues import SERVED, Packets, Queues, settle_queue
from dmimo_gym.core.scenario import VIDEO_CUT, VIDEO_SPREAD
from dmimo_gym.core.seeding import gaussian, random_word

_NR_NATS, _NR_GAP = EFFICIENCIES * math.log(2), 10 ** (GAP_DB / 10)


class Step(IntEnum):
    """The steps of serving a frame. Stages in NumPy can take the place of `RADIO`, `LINK` and `POWER`."""

    MODES = 0
    RADIO = 1
    LINK = 2
    AIRTIME = 3
    POWER = 4
    QUEUES = 5
    METRICS = 6  # The user's own, with their reward. It has no kernel.


class World(NamedTuple):
    """All that a frame reads and changes."""

    key: LaneArray
    number: LaneArray
    radio: Radio
    power: PowerModel
    gain: Floats
    control: Control
    stations: Stations
    service: Service
    queues: Queues
    packets: Packets


@lane_kernel
def serve_frames(
    first: int,
    end: int,
    steps: Bools,
    world: World,
    chosen: Selection,
    link: Downlink,
    moves: Ints,
    outcome: CellFreeOutcome,
) -> None:
    """Take the marked `steps` for each copy that moves on, in the blocks `first` to `end`."""
    for block in range(first, end):
        copies = range(block * WIDTH, min((block + 1) * WIDTH, len(moves)))
        if steps[Step.MODES.value]:
            for copy in copies:
                _switch_modes(world, copy, moves[copy, 0] == Move.STEP.value)
        if steps[Step.RADIO.value]:
            _pack(world.service, world.control.power, block, chosen)
            frame_key = random_word(world.key[block], world.number[block])
            transmit(world.radio, world.gain, world.control.link_power, block, frame_key, chosen, link, world.service)
        if steps[Step.LINK.value]:
            _link(world.radio, world.service, block)
        for copy in copies:
            if moves[copy, 0] != Move.STEP.value:
                continue
            if steps[Step.AIRTIME.value] and world.radio.has_micro_sleep:
                world.service.airtime[copy] = _airtime(world, copy)
            if steps[Step.POWER.value]:
                _draw_power(world.power, world.service, copy, world.stations.power_w[copy])
            if steps[Step.QUEUES.value]:
                _serve_queues(world, copy, outcome)


@inline
def _waiting(world: World, copy: int, user: int) -> float:
    return float(world.queues.backlog[copy, user] + world.packets.waiting[copy, user, 0])


@inline
def _switch_modes(world: World, copy: int, moves_on: bool) -> None:
    """Find the stations' modes and the served users. A copy that does not move on serves nobody."""
    control, service = world.control, world.service
    stations, users = service.mode.shape[1], service.served.shape[1]
    has_clusters = control.cluster.shape[1] > 0 or world.radio.has_link_powers
    fill(service.sinr[copy], 0.0)
    fill(service.load[copy], 0.0)
    has_work = transmits = False
    for user in range(users):
        wants = moves_on and _waiting(world, copy, user) > 0.0 and control.power[copy, user] > 0.0
        service.served[copy, user] = wants and (not has_clusters or _has_station(control, service, copy, user, False))
        has_work |= service.served[copy, user]
    if not moves_on:
        return
    for station in range(stations):
        service.mode[copy, station] = mode = _change_mode(world, copy, station, has_work)
        transmits |= mode == Mode.TRANSMIT.value
    for user in range(users):
        service.served[copy, user] &= _has_station(control, service, copy, user, True) if has_clusters else transmits


@subroutine
def _has_station(control: Control, service: Service, copy: int, user: int, must_transmit: bool) -> bool:
    """Whether one is in the user's cluster, and has some power for it."""
    for station in range(service.mode.shape[1]):
        counts = not must_transmit or service.mode[copy, station] == Mode.TRANSMIT.value
        is_in_cluster = control.cluster.shape[1] == 0 or control.cluster[copy, user, station]
        has_power = control.link_power.shape[1] == 0 or control.link_power[copy, user, station] > 0.0
        if counts and is_in_cluster and has_power:
            return True
    return False


@inline
def _change_mode(world: World, copy: int, station: int, has_work: bool) -> int:
    """Returns the mode of this frame, and leaves the station as the next frame finds it."""
    stations, asked = world.stations, world.control.mode[copy, station]
    mode, left = stations.mode[copy, station], stations.waking[copy, station]
    starts_waking = left == 0 and mode < Mode.READY.value and asked > mode
    if starts_waking:
        left = world.power.wake_frames[mode]
    world.service.wake_w[copy, station] = world.power.wake_w[mode] if starts_waking else 0.0
    world.service.is_waking[copy, station] = left > 0
    if left:
        stations.mode[copy, station] = mode if left > 1 else Mode.READY.value
        stations.waking[copy, station] = left - 1
        return int(mode)
    mode = asked if has_work else min(asked, Mode.READY.value)
    stations.mode[copy, station] = min(mode, Mode.READY.value)
    return int(mode)


@inline
def _pack(service: Service, power: Floats, block: int, chosen: Selection) -> None:
    fill(chosen.action, floats(0.0))
    for lane in range(WIDTH):
        copy = block * WIDTH + lane
        users = stations = 0
        if copy < len(power):
            for user in range(power.shape[1]):
                if service.served[copy, user]:
                    chosen.users[lane, users] = user
                    chosen.action[users] = with_lane(chosen.action[users], power[copy, user], lane)
                    users += 1
            for station in range(service.mode.shape[1]):
                chosen.stations[lane, stations] = station
                stations += service.mode[copy, station] == Mode.TRANSMIT.value
        chosen.counts[lane, 0] = stations if users else 0
        chosen.counts[lane, 1] = users


@inline
def _link(radio: Radio, service: Service, block: int) -> None:
    gap = _NR_GAP if radio.has_nr_link else 1.0
    for user in range(service.nats.shape[1]):
        total = floats(0.0)
        for subband in range(radio.subbands):
            sinr = read_column(service.sinr, block, user * radio.subbands + subband)
            if any_lane(sinr > 0.0):
                total += log1p(sinr / gap)
        nats = total / float(radio.subbands)
        if radio.has_nr_link:
            highest = floats(0.0)
            for index in range(len(_NR_NATS)):
                highest = where(nats >= _NR_NATS[index], _NR_NATS[index], highest)
            nats = GOODPUT * highest
        write_column(service.nats, block, user, nats)


@inline
def _airtime(world: World, copy: int) -> float:
    """The share of the frame until the queue of every user who gets a signal is empty."""
    longest, subbands = 0.0, world.radio.subbands
    for column in range(world.service.sinr.shape[1]):
        if world.service.sinr[copy, column] > 0.0:
            user = column // subbands
            rate = world.service.nats[copy, user] * world.radio.loads_per_nat[user]
            longest = max(longest, _waiting(world, copy, user) / rate)
    return min(longest, 1.0)


@inline
def _draw_power(model: PowerModel, service: Service, copy: int, parts: Floats) -> None:
    fill(parts, 0.0)
    airtime = service.airtime[copy]
    for station in range(service.mode.shape[1]):
        mode = service.mode[copy, station]
        parts[WAKING] += service.wake_w[copy, station]
        if service.is_waking[copy, station]:
            parts[WAKING] += model.mode_w[mode]
        elif mode == Mode.TRANSMIT.value:
            parts[TRANSMITTING] += airtime * model.mode_w[mode] + (1.0 - airtime) * model.mode_w[Mode.READY.value]
        else:
            parts[READY if mode == Mode.READY.value else SLEEPING] += model.mode_w[mode]
    for station in range(service.mode.shape[1]):
        parts[TRANSMITTING] += model.load_w * service.load[copy, station] * airtime


@inline
def _serve_queues(world: World, copy: int, outcome: CellFreeOutcome) -> None:
    service, parts = world.service, world.stations.power_w[copy]
    outcome.cost[copy] = outcome.usage[copy] = 0.0
    for station in range(service.mode.shape[1]):
        outcome.mode[copy, station] = service.mode[copy, station]
        outcome.usage[copy] += service.mode[copy, station] == Mode.TRANSMIT.value
    for user in range(service.nats.shape[1]):
        rate = service.nats[copy, user] * world.radio.loads_per_nat[user]
        if world.radio.has_full_buffers:
            world.queues.data[SERVED, copy, user] = rate
            outcome.rate_kbps[copy, user] = rate * world.queues.load_kbps[user]
        else:
            settle_queue(world.queues, world.packets, copy, user, rate, outcome)
    outcome.power_w[copy] = parts[SLEEPING] + parts[WAKING] + parts[READY] + parts[TRANSMITTING]


class Video(NamedTuple):
    users: Ints  # Those who have it.
    packets_per_frame: float
    stream: int


@lane_kernel
def draw_video(
    first: int,
    end: int,
    key: LaneArray,
    number: LaneArray,
    video: Video,
    layouts: Layouts,
    packets: Packets,
    sizes: PacketSizes,
    moves: Ints,
) -> None:
    """It takes the place of these users' Poisson packets."""
    rate = video.packets_per_frame
    for block in range(first, end):
        own_key = random_word(random_word(key[block], number[block]), video.stream)
        for user in video.users:
            for index in range(math.ceil(rate)):
                error = gaussian(random_word(random_word(own_key, user), index), floats(math.sqrt(2.0) * VIDEO_SPREAD))
                size = 1.0 + minimum(maximum(error.real, -VIDEO_CUT), VIDEO_CUT)
                for lane in range(min(WIDTH, len(moves) - block * WIDTH)):
                    copy = block * WIDTH + lane
                    if moves[copy, 0] == Move.STAY.value:
                        continue
                    frame, phase = int(get_lane(number[block], lane)) - layouts.start[copy], layouts.phase[copy, user]
                    count = math.floor((frame + 1) * rate + phase) - math.floor(frame * rate + phase)
                    so_far = packets.waiting[copy, user, 0] if index else 0.0
                    packets.waiting[copy, user, 0] = so_far + (get_lane(size, lane) / rate if index < count else 0.0)
                    if sizes.row[copy, user] != NO_ROW:  # The packet that is drawn first is served last.
                        sizes.position[copy, user] = position = frame % sizes.frames
                        following = sizes.starts[sizes.row[copy, user] * sizes.frames + position + 1]
                        sizes.behind[following - 1 - index] = so_far if index < count else np.inf
