"""Short seeded runs of every environment id, and of the options that take another path through the simulator.

`python tests/seeded_runs.py` adds the cases that the stored file lacks. It never changes a stored one, because a
change to an environment needs a new version in its id.
"""

import json
from collections import defaultdict

import gymnasium as gym
import numpy as np

from helpers import ALL_IDS, CELL_FREE, CITY, DATA, MULTI, SINGLE

STORED = DATA / "pinned_runs.json"
COPIES, FRAMES, EPISODE_FRAMES = 9, 24, 14
TOWN = {"stations": 5, "users": 6, "area_m": 200}
RECORDING = np.exp(1j * np.arange(50 * 2 * 10).reshape(50, 2, 10) ** 2) * np.linspace(0.5, 3, 10)
TRACE = np.column_stack([0.013 * np.arange(200), 400 + 170 * (np.arange(200) % 7)])


def slope(net):
    return 35 + 35 * np.log10(1 + net.distance_m) + net.normal(*net.distance_m.shape[1:])


def ring(net):
    stations, users = len(net.scenario.station_antennas), len(net.scenario.load_kbps)
    return 200 * net.uniform(stations, 2), 50 + 100 * net.uniform(users, 2)


def steady(net):
    return 9000 * net.uniform(len(net.scenario.load_kbps))


def halved(net):
    return np.log2(1 + net.sinr).mean(axis=2) / 2


def by_mode(net):
    return 1.0 + net.mode + net.radiated_mw / 100


CASES = {env_id: (env_id, {}) for env_id in ALL_IDS} | {
    "channel observation": (MULTI, {"observation": "channel", "ranking": "random"}),
    "Clarke's fading": (SINGLE, {"fading": "clarke", "speed_kmh": 30}),
    "recording and trace": (SINGLE, {"channels": RECORDING, "arrivals": TRACE}),
    "shared pilots": (CELL_FREE, TOWN | {"pilots": 3, "clusters": "per-pilot", "precoder": "local-mmse"}),
    "all controls": (CELL_FREE, TOWN | {"control": ("mode", "power", "cluster"), "path_loss": "umi", "subbands": 2}),
    "own stages": (CELL_FREE, TOWN | {"path_loss": slope, "traffic": steady, "link": halved, "power_model": by_mode}),
    "short stays": (CITY, TOWN | {"stay_s": 0.1, "activity": 0.6}),
    "short stays, zero forcing": (CITY, TOWN | {"stay_s": 0.1, "activity": 0.6, "precoder": "zf", "clusters": 2}),
    "own placement": (CELL_FREE, TOWN | {"placement": ring, "speed_kmh": 30}),
}


def random_action(env, generator):
    space, shape = getattr(env, "single_action_space", env.action_space), env.action_space.shape
    if isinstance(space, gym.spaces.Box):
        return generator.uniform(-0.5, 1, shape).astype(np.float32)
    choices = space.n if isinstance(space, gym.spaces.Discrete) else space.nvec
    return np.asarray(np.sqrt(generator.random(shape)) * choices).astype(np.int64)


def weighted_sum(values):
    """One number that moves when any entry does, or when two change places."""
    flat = np.ravel(values).astype(np.float64)
    return float(f"{flat @ (1 + np.sin(np.arange(flat.size)) ** 2):.10g}")


def summary_of(env):
    """For the observation, the reward and each entry of the info, one weighted sum for every four frames."""
    generator, series = np.random.default_rng(7), defaultdict(list)
    env.reset(seed=7)
    truncated = False
    for _ in range(FRAMES):
        is_reset = np.all(truncated)
        observation, reward, _, truncated, info = env.step(random_action(env, generator))
        if is_reset:  # The release gave zeros for these in a reset's info. Another test checks that they are true.
            info |= {name: 0 * info[name] for name in info.keys() & {"mode", "present"}}
        for name, value in (info | {"observation": observation, "reward": reward}).items():
            if not name.startswith("_"):
                series[name].append(value)
    return {
        name: [weighted_sum(values[start : start + 4]) for start in range(0, FRAMES, 4)]
        for name, values in series.items()
    }


def run(case, form):
    env_id, options = CASES[case]
    if form == "single":
        return summary_of(gym.make(env_id, **options))
    return summary_of(gym.make_vec(env_id, COPIES, max_episode_steps=EPISODE_FRAMES, **options))


if __name__ == "__main__":
    stored = json.loads(STORED.read_text()) if STORED.exists() else {}
    for case in CASES:
        stored.setdefault(case, {form: run(case, form) for form in ("single", "vector")})
    lines = (f"{json.dumps(case)}: {json.dumps(forms)}" for case, forms in stored.items())
    STORED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
