"""Packets, against a queue that keeps each of them whole."""

import collections
import copy
import json
import warnings

import gymnasium as gym
import numpy as np
import pytest

from dmimo_baselines import AlwaysOn, NearestStation
from dmimo_gym import evaluate
from dmimo_gym.evaluation.packets import PacketMeter
from helpers import CELL_FREE, CITY, MULTI, SINGLE, cell_free, city, constant, multi, single
from seeded_runs import random_action

FRAMES, COPIES = 400, 3
SMALL = {"stations": 3, "users": 2, "area_m": 300}
_generator = np.random.default_rng(0)
TRACE = np.column_stack(
    [_generator.uniform(0, 1.5, 900), _generator.integers(0, 1500, 900), _generator.integers(0, 3, 900)]
)
TRACE[:3] = [(0, 700, 0), (0.004, 0, 1), (1.5, 700, 2)]
DENSE = np.column_stack([np.arange(60_000) * 5e-6, _generator.integers(1, 4, 60_000)])


class WholePackets:
    """One user's queue. A packet is its bytes that are left, and its age."""

    def __init__(self, scenario, user):
        self.bound, self.frame_ms = scenario.delay_ms[user] / scenario.frame_ms, scenario.frame_ms
        self.packets, self.delays_ms = collections.deque(), []

    def frame(self, sizes, rate_kbps):
        """Returns the packets that become late."""
        self.packets.extend([size, 0] for size in sizes)
        for packet in self.packets:
            packet[1] += 1
        room = rate_kbps * self.frame_ms / 8
        while self.packets and self.packets[0][0] <= room + 1e-6:
            size, age = self.packets.popleft()
            room -= size
            self.delays_ms.append(age * self.frame_ms)
        if self.packets:
            self.packets[0][0] -= room
        late = sum(age - 1 <= self.bound < age for _, age in self.packets)
        while self.packets and self.packets[0][1] > 2 * self.bound:
            self.delays_ms.append(self.packets.popleft()[1] * self.frame_ms)
        return late


def new_bytes(envs, row, user):
    scenario = envs.scenario
    return envs._simulator.traffic.packets.waiting[row, user, 0] * scenario.load_kbps[user] * scenario.frame_ms / 8


def equal_packets(envs, row, user):
    size = envs.scenario.packet_bytes[user]
    return [size] * round(new_bytes(envs, row, user) / size)


def one_packet(envs, row, user):
    return [new_bytes(envs, row, user)] if new_bytes(envs, row, user) else []


def packets_of(trace):
    def sizes(envs, row, user):
        own = trace[trace[:, 2] == user] if trace.shape[1] > 2 else trace
        frame = envs._simulator.traffic.trace_position[row, user]
        now = own[(np.floor(own[:, 0] * 100 + 1e-4) == frame) & (own[:, 1] > 0)]
        given = now[np.argsort(now[:, 0], kind="stable"), 1]
        return given * new_bytes(envs, row, user) / max(given.sum(), 1)  # A load may rescale them.

    return sizes


def pictures(envs, row, user):
    """Their sizes are known only to the environment, so they are checked against the video's law."""
    sizes, bytes_per_frame = envs._simulator.traffic.sizes, 125 * envs.scenario.load_kbps[user] * 0.04
    frame = sizes.row[row, user] * sizes.frames + sizes.position[row, user]
    behind = sizes.behind[sizes.starts[frame] : sizes.starts[frame + 1]]
    drawn = -np.diff([new_bytes(envs, row, user), *behind[np.isfinite(behind)] * bytes_per_frame])
    assert len(drawn) in (2, 3)
    assert np.all(np.abs(drawn * 2.4 / bytes_per_frame - 1) <= 0.5 + 1e-9)
    return drawn


def on_and_off(net):
    return 60_000 * net.uniform(2) * (net.uniform(2) < 0.5)


CASES = {
    "small packets": (MULTI, {"packet_bytes": 100, "load_kbps": 1100}, equal_packets),
    "packets of many frames": (SINGLE, {"packet_bytes": 20_000, "load_kbps": 900, "delay_ms": 150}, equal_packets),
    "a bound between frames": (SINGLE, {"packet_bytes": 900, "load_kbps": 1300, "delay_ms": 14}, equal_packets),
    "a trace of three users": (MULTI, {"arrivals": TRACE, "load_kbps": 1100}, packets_of(TRACE)),
    "thousands in a frame": (SINGLE, {"arrivals": DENSE, "load_kbps": 1600, "delay_ms": 20}, packets_of(DENSE)),
    "cell-free": (CELL_FREE, SMALL, equal_packets),
    "video": (CELL_FREE, SMALL | {"traffic": "video"}, one_packet),
    "video in long frames": (CELL_FREE, SMALL | {"traffic": "video", "frame_ms": 40, "wake_ms": (40, 0)}, pictures),
    "own traffic": (CELL_FREE, SMALL | {"traffic": on_and_off}, one_packet),
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("env_id", "options", "sizes_of"), CASES.values(), ids=CASES)
def test_counts_and_delays_are_those_of_a_queue_of_whole_packets(env_id, options, sizes_of):
    envs, generator = gym.make_vec(env_id, COPIES, max_episode_steps=-1, **options), np.random.default_rng(1)
    envs.reset(seed=0)
    envs = copy.deepcopy(envs)
    scenario, meter = envs.scenario, PacketMeter(envs.scenario, [envs._simulator])
    meter.add(np.zeros(COPIES, bool))
    queues = {(row, user): WholePackets(scenario, user) for row, user in np.ndindex(COPIES, scenario.user_count)}
    arrived = late = 0
    for _ in range(FRAMES // 10 if options.get("arrivals") is DENSE else FRAMES):
        sizes = {key: sizes_of(envs, *key) for key in queues}
        info = envs.step(random_action(envs, generator))[4]
        np.testing.assert_array_equal(meter.add(np.ones(COPIES, bool)), [info["packets"], info["late_packets"]])
        for key, queue in queues.items():
            assert info["packets"][key] == len(sizes[key])
            assert info["late_packets"][key] == queue.frame(sizes[key], info["rate_kbps"][key])
        arrived, late = arrived + info["packets"].sum(), late + info["late_packets"].sum()
    assert 0 < late < arrived

    measured, classes = meter.fields()["packet_delay_ms"], scenario.user_classes
    for user in range(scenario.user_count):
        delays = np.concatenate([each.delays_ms for key, each in queues.items() if classes[key[1]] == classes[user]])
        assert measured["mean"][user] == pytest.approx(delays.mean())
        for name, share in (("p50", 0.5), ("p95", 0.95), ("p99", 0.99)):
            assert measured[name][user] == np.quantile(delays, share, method="inverted_cdf")


def test_a_policy_that_is_late_with_the_end_of_every_packet_misses():
    env = single(load_kbps=4, packet_bytes=2800, delay_ms=100, violation_prob=0.25)
    report = evaluate(constant([-0.6, -1, -1, -1, -1]), env, 200_000)
    assert report.late_share_ci[0, 1] < 0.25
    assert report.late_packet_share[0] > 0.98
    assert report.verdict == "misses"
    assert "late packets" in report.verdict_reason
    assert report.packet_delay_ms["p50"][0] == 130


def test_a_packet_that_is_sent_at_once_has_the_delay_of_one_frame():
    env = cell_free(**SMALL, load_kbps=100, packet_bytes=100)
    assert evaluate(AlwaysOn(env), env, 8000).packet_delay_ms["p99"].tolist() == [10, 10]


def test_constant_arrivals_have_no_packets():
    env = multi()
    env.reset(seed=0)
    assert not {"packets", "late_packets"} & env.step(env.action_space.sample())[4].keys()
    assert evaluate(constant(np.ones(10)), env, 2000).late_packet_share is None


def test_a_user_without_any_packet_is_undecided():
    report = evaluate(constant(np.ones(5)), single(load_kbps=0.01, packet_bytes=10_000), 2000)
    assert report.verdict == "undecided"
    assert report.late_packet_share_ci.tolist() == [[0, 1]]
    json.dumps(report.to_dict(), allow_nan=False)


def test_stays_are_judged_as_a_list_of_their_packets_would():
    envs = gym.make_vec(CITY, 4, max_episode_steps=-1, stations=4, users=3, stay_s=1, activity=0.6, load_kbps=30_000)
    observations, rule, crowd = envs.reset(seed=0)[0], NearestStation(envs), envs._simulator.crowd
    meter = PacketMeter(envs.scenario, [envs._simulator])
    meter.add(np.zeros(4, bool))
    running, ended = {}, [[], [], []]
    for _ in range(5000):
        observations, _, _, _, info = envs.step(rule.predict(observations)[0])
        meter.add(np.ones(4, bool))
        for key in zip(*np.nonzero(info["present"]), strict=True):
            running.setdefault(key, []).append((info["packets"][key], info["late_packets"][key]))
            if crowd.is_new[key] or not crowd.present[key]:
                ended[key[1]].append(np.array(running.pop(key)))
    measured = meter.fields()
    for user, (stays, bound) in enumerate(zip(ended, (2, 4, 30), strict=True)):
        assert measured["late_stay_share"][user] == np.mean([stay[:, 1].any() for stay in stays])
        early = sum(stay[: 100 + bound, 1].sum() for stay in stays) / sum(stay[:100, 0].sum() for stay in stays)
        assert early > 0
        # The meter leaves out the few stays that were there at the reset, and has those that are still running.
        assert measured["first_second_late_share"][user] == pytest.approx(early, rel=0.12)


def test_stays_that_outlast_the_episodes_give_no_share():
    env = city(stations=4, users=3, stay_s=600, gains_known="all")
    assert evaluate(NearestStation(env), env, 20_000).late_stay_share is None


def test_the_citys_classes_have_names():
    assert city().unwrapped.scenario.class_names[:4] == ("gaming", "browsing", "downloads", "gaming")
    assert city(delay_ms=40).unwrapped.scenario.class_names[2] == "user 3 and those like it"


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (cell_free, {"wake_ms": (55, 6)}, "^wake_ms: 55 ms acts as 60 ms, since it counts in whole frames of 10 ms.$"),
        (cell_free, {"frame_ms": 20}, "50 ms acts as 60 ms.*6 ms acts as 20 ms"),
        (cell_free, {"delay_ms": 45}, "delay_ms: 45 ms acts as 40 ms"),
        (single, {"delay_ms": 45, "packet_bytes": 500}, "delay_ms: 45 ms acts as 40 ms"),
    ],
)
def test_a_time_that_is_rounded_to_frames_warns(make, options, message):
    with pytest.warns(UserWarning, match=message):
        make(**options)


def test_times_that_are_used_as_given_do_not_warn():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        single(delay_ms=45)
        cell_free(wake_ms=(500, 6))
        cell_free(frame_ms=0.1, wake_ms=(0.3, 0.7), delay_ms=2.3)
