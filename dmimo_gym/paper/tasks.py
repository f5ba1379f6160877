"""The ids of the paper's family. A released id never changes: new behaviour takes a new one."""

from functools import partial

from dmimo_gym.core.task import Preset
from dmimo_gym.paper.scenario import Scenario

SINGLE_USER, MULTI_USER = "DMIMO-SingleUser-v0", "DMIMO-MultiUser-v0"


def _large_network() -> Scenario:
    grid = (-60, -20, 20, 60)
    users = ((-44, -35), (6, -48), (41, -9), (33, 45), (-5, 8), (-38, 37))
    stations = [(x, y) for y in grid for x in grid]
    return Scenario.multi_user(stations=stations, users=users, station_antennas=4, load_kbps=400)


PAPER_PRESETS = {
    SINGLE_USER: Preset("single-user", Scenario.single_user, multi_user=False),
    MULTI_USER: Preset("multi-user", Scenario.multi_user, multi_user=True),
    "DMIMO-SingleUserDiscrete-v0": Preset("single-user-discrete", Scenario.single_user, False, discrete=True),
    "DMIMO-MultiUserDiscrete-v0": Preset("multi-user-discrete", Scenario.multi_user, True, discrete=True),
    # A walker's Doppler shift: 3 km/h at 2 GHz.
    "DMIMO-SlowFading-v0": Preset("slow-fading", partial(Scenario.single_user, doppler_hz=5.56, load_kbps=800), False),
    "DMIMO-Bursty-v0": Preset("bursty", partial(Scenario.multi_user, packet_bytes=500, load_kbps=300), True),
    "DMIMO-Mobile-v0": Preset("mobile", partial(Scenario.multi_user, speed_kmh=3, load_kbps=300), True),
    "DMIMO-Large-v0": Preset("large", _large_network, multi_user=True),
}
