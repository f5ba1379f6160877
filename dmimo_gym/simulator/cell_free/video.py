"""Video packets, as `stages.video` has them."""

import math
from typing import NamedTuple

from dmimo_gym.arrays import Ints
from dmimo_gym.compiled.jit import lane_kernel
from dmimo_gym.compiled.lanes import WIDTH, LaneArray, floats, get_lane, maximum, minimum
from dmimo_gym.radio.fading import gaussian, random_word
from dmimo_gym.scenario.demand import VIDEO_CUT, VIDEO_SPREAD
from dmimo_gym.simulator.cell_free.state import Layouts
from dmimo_gym.simulator.state import Move
from dmimo_gym.traffic.packets import Packets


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
                    packets.waiting[copy, user, 0] = so_far + (index < count) * get_lane(size, lane) / rate
