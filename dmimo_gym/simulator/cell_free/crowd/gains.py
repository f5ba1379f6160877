"""The gains of users who have moved or come, and what a policy is shown of them."""

import math

from dmimo_gym.arrays import Bools, Floats, Ints
from dmimo_gym.compiled.jit import lane_kernel
from dmimo_gym.compiled.lanes import WIDTH
from dmimo_gym.radio.mean_gain import mean_gains
from dmimo_gym.simulator.cell_free.crowd.state import Crowd, Measurements
from dmimo_gym.simulator.cell_free.layouts import MOST_LOG_SNR
from dmimo_gym.simulator.cell_free.state import Layouts, Mode
from dmimo_gym.simulator.state import Move


@lane_kernel
def renew_gains(first: int, end: int, crowd: Crowd, layouts: Layouts, known: Measurements) -> None:
    (copies, stations, users), least, most = layouts.gain.shape, known.gain_range[0], known.gain_range[1]
    for copy in range(first * WIDTH, min(end * WIDTH, copies)):
        for user in range(users):
            if not crowd.is_renewed[copy, user]:
                continue
            for station in range(stations):
                gain = plain = least
                if crowd.present[copy, user]:
                    offset = layouts.stations[copy, station] - layouts.users[copy, user]
                    ground_m = math.sqrt(offset.real**2 + offset.imag**2)
                    gain, plain = mean_gains(known.model, ground_m, layouts.shadow[copy, station, user])
                layouts.gain[copy, station, user] = min(max(gain, least), most)
                known.plain_gain[copy, station, user] = min(max(plain, least), most)


@lane_kernel
def measure_gains(first: int, end: int, crowd: Crowd, layouts: Layouts, mode: Ints, known: Measurements) -> None:
    """Bring `layouts.log_snr` up to date, where a user's gains have changed or a station has left deep sleep."""
    copies, stations, users = layouts.gain.shape
    for copy in range(first * WIDTH, min(end * WIDTH, copies)):
        is_any_renewed = False
        for user in range(users):
            is_any_renewed |= crowd.is_renewed[copy, user]
        for station in range(stations):
            is_measured = mode[copy, station] != Mode.DEEP_SLEEP.value or not known.needs_awake
            has_woken = is_measured and not known.was_measured[copy, station]
            known.was_measured[copy, station] = is_measured
            for user in range(users if has_woken or is_any_renewed else 0):
                if not (has_woken or crowd.is_renewed[copy, user]):
                    continue
                link = copy, station, user
                if is_measured:
                    known.factor[link] = layouts.gain[link] / known.plain_gain[link]
                elif crowd.is_new[copy, user]:
                    known.factor[link] = 1.0
                gain = layouts.gain[link] if is_measured else known.plain_gain[link] * known.factor[link]
                log_snr = min(math.log1p(gain * known.transmit_mw), MOST_LOG_SNR) if crowd.present[copy, user] else 0.0
                layouts.log_snr[copy, station * users + user] = log_snr


@lane_kernel
def silence_the_absent(first: int, end: int, crowd: Crowd, waiting: Floats) -> None:
    """An empty place and a leaver get no data."""
    for copy in range(first * WIDTH, min(end * WIDTH, len(waiting))):
        for user in range(waiting.shape[1]):
            if crowd.is_leaving[copy, user] or not crowd.present[copy, user]:
                waiting[copy, user, 0] = 0.0


@lane_kernel
def note_presence(first: int, end: int, crowd: Crowd, moves: Ints, present: Bools) -> None:
    """Of the frame that is being served."""
    for copy in range(first * WIDTH, min(end * WIDTH, len(moves))):
        for user in range(present.shape[1]):
            present[copy, user] = crowd.present[copy, user] and moves[copy, 0] == Move.STEP.value
