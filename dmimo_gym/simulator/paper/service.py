"""The rest of a frame: from the control to rates, queues and the reward."""

from dmimo_gym.arrays import Ints
from dmimo_gym.compiled.jit import inline, lane_kernel_variants
from dmimo_gym.compiled.lanes import (
    WIDTH,
    get_lane,
)
from dmimo_gym.simulator.paper.rates import frame_rates
from dmimo_gym.simulator.paper.state import Control, Frames, Network, Outcome, Scratch
from dmimo_gym.simulator.queues import settle_queue
from dmimo_gym.simulator.state import Move, Queues
from dmimo_gym.traffic.packets import Packets
from dmimo_gym.traffic.queue import risk


@lane_kernel_variants
def serve_frames(
    first: int,
    end: int,
    network: Network,
    frames: Frames,
    queues: Queues,
    packets: Packets,
    scratch: Scratch,
    control: Control,
    moves: Ints,
    outcome: Outcome,
) -> None:
    """Serve the frame of each copy that takes a step, in the blocks `first` to `end`."""
    for block in range(first, end):
        frame_rates(network, frames, scratch, control, block, True)
        for lane in range(min(WIDTH, len(moves) - block * WIDTH)):
            copy = block * WIDTH + lane
            if moves[copy, 0] == Move.STEP.value:
                outcome.usage[copy] = outcome.cost[copy] = 0.0
                for place in range(len(scratch.score)):
                    outcome.duty[copy, get_lane(frames.order[block, place], lane)] = control.duty[copy, place]
                    outcome.usage[copy] += control.duty[copy, place]
                _settle_queues(queues, packets, scratch, copy, lane, outcome)


@inline
def _settle_queues(queues: Queues, packets: Packets, scratch: Scratch, copy: int, lane: int, outcome: Outcome) -> None:
    total_risk = 0.0
    for user in range(len(scratch.rate)):
        age = settle_queue(queues, packets, copy, user, get_lane(scratch.rate[user], lane), outcome)
        total_risk += risk(age, queues.bound[user], queues.qos_exponent[user])
    outcome.reward[copy] = -(outcome.usage[copy] + queues.delay_weight * total_risk)
