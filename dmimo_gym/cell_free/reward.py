"""The reward of the cell-free environments: -(watts / a station's watts at full load + delay_weight x late users).

With full buffers nobody is ever late, so there it is the sum of the users' bit/s/Hz. The option `reward` replaces both.
"""

from dmimo_gym.arrays import Floats, Ints
from dmimo_gym.compiled.jit import inline, lane_kernel
from dmimo_gym.compiled.vector_types import WIDTH
from dmimo_gym.core.calls import Move


@inline
def reward(power_w: float, late_users: float, full_load_w: float, delay_weight: float) -> float:
    """For one frame of one copy. A user is late if its oldest data is older than its delay bound."""
    return -(power_w / full_load_w + delay_weight * late_users)


@lane_kernel
def give_rewards(
    first: int,
    end: int,
    moves: Ints,
    power_w: Floats,
    late_users: Floats,
    full_load_w: float,
    delay_weight: float,
    rewards: Floats,
) -> None:
    for copy in range(first * WIDTH, min(end * WIDTH, len(moves))):
        if moves[copy, 0] == Move.STEP.value:
            rewards[copy] = reward(power_w[copy], late_users[copy], full_load_w, delay_weight)


@lane_kernel
def give_sum_rates(first: int, end: int, rate_kbps: Floats, bandwidth_khz: float, rewards: Floats) -> None:
    for copy in range(first * WIDTH, min(end * WIDTH, len(rewards))):
        total_kbps = 0.0
        for rate in rate_kbps[copy]:
            total_kbps += rate
        rewards[copy] = total_kbps / bandwidth_khz
