"""Fading with memory, packets, motion and recordings, against theory."""

import collections
import pickle

import gymnasium as gym
import h5py
import numpy as np
import pytest
from scipy import io, special, stats

import oracle
from dmimo_baselines import IBSTS, PBSBDPT, QueueAware
from dmimo_gym import evaluate
from helpers import MULTI, SINGLE, constant, field, multi, roll, single


def channels_over(envs, steps, **reset):
    envs.reset(seed=0, **reset)
    action = envs.action_space.low
    return np.array([(envs.unwrapped.channel, envs.step(action))[0] for _ in range(steps)])


def positions_over(envs, steps, **reset):
    envs.reset(seed=0, **reset)
    walk, action = envs._simulator.process.walk, envs.action_space.low
    return np.array([(walk.position.copy(), envs.step(action))[0] for _ in range(steps)])


def recorded(shape, seed=0):
    generator = np.random.default_rng(seed)
    return generator.normal(size=shape) + 1j * generator.normal(size=shape)


@pytest.mark.parametrize(
    ("options", "doppler_hz"),
    [
        ({"doppler_hz": [5.56, 20, 50]}, [5.56, 20, 50]),
        ({"speed_kmh": 3, "carrier_ghz": 6}, 16.68),
        ({"speed_kmh": 3, "doppler_hz": 30}, 30),
    ],
)
def test_fading_has_jakes_correlation_and_keeps_its_power(options, doppler_hz):
    channels = channels_over(gym.make_vec(MULTI, 1000, **options), 6).reshape(6, 1000, 3, -1)
    channels /= np.sqrt(np.mean(np.abs(channels_over(gym.make_vec(MULTI, 1000), 6)) ** 2, axis=(0, 1))).reshape(3, -1)
    expected = special.j0(2 * np.pi * 0.01 * np.broadcast_to(doppler_hz, 3))
    np.testing.assert_allclose(np.mean(np.abs(channels) ** 2, axis=(1, 3)), 1, atol=0.02)
    for lag in (1, 2):
        np.testing.assert_allclose(
            np.mean(channels[lag:] * channels[:-lag].conj(), axis=(0, 1, 3)), expected**lag, atol=0.015
        )


def test_standing_still_is_the_papers_model():
    np.testing.assert_array_equal(roll(single(speed_kmh=0), 5)[0], roll(single(), 5)[0])


@pytest.mark.parametrize("packet_bytes", [1500, 5])
def test_packets_are_poisson_at_the_mean_load(packet_bytes):
    envs, mean = gym.make_vec(SINGLE, 1000, packet_bytes=packet_bytes), 1250 / packet_bytes
    due = field(envs, roll(envs, 40)[0], "due")
    counts = np.round((due[..., -1] - due[..., -2]).ravel().astype(float) * mean)
    values = np.unique(counts)
    assert counts.mean() == pytest.approx(mean, abs=4 * np.sqrt(mean / len(counts)))
    assert np.abs(np.mean(counts <= values[:, None], axis=1) - stats.poisson.cdf(values, mean)).max() < 0.01


@pytest.mark.parametrize("delay_ms", [30, 45, 120])
def test_delays_match_a_packet_by_packet_queue(delay_ms):
    env, bound, bits = single(packet_bytes=900, load_kbps=850, delay_ms=delay_ms), delay_ms / 10, 7200
    observation, _ = env.reset(seed=0)
    queue, late, total_dropped = collections.deque(), 0, 0.0
    for frame in range(1000):
        waiting_bits = float(field(env, observation, "due")[-1]) * 8500
        queue.extend([frame, bits] for _ in range(round((waiting_bits - sum(left for _, left in queue)) / bits)))
        last = int(bound)
        assert field(env, observation, "due")[0] * 8500 == pytest.approx(
            sum(left for born, left in queue if frame - born >= last), abs=0.1
        )
        observation, _, _, _, info = env.step([np.sin(frame / 40) + 1, np.sin(frame / 25), -1, -1, -1])
        budget, dropped = info["rate_kbps"][0] * 10, 0.0
        while queue and budget >= queue[0][1]:
            budget -= queue.popleft()[1]
        if queue:
            queue[0][1] -= budget
        age = frame + 1 - queue[0][0] if queue else 0
        while queue and frame + 1 - queue[0][0] > 2 * bound:
            dropped += queue.popleft()[1]
        assert (info["delay_ms"][0], info["dropped_bits"][0]) == pytest.approx(
            (10 * min(age, 2 * bound), dropped), abs=1e-6
        )
        assert info["violation"][0] == (age > bound)
        assert observation[0] == pytest.approx(sum(left for _, left in queue) / 8500 / bound, abs=1e-5)
        assert field(env, observation, "age")[0] == pytest.approx((frame + 1 - queue[0][0] if queue else 0) / bound)
        late, total_dropped = late + (age > bound), total_dropped + dropped
    assert 0 < late < 1000
    assert total_dropped > 0


def test_users_walk_from_home_at_their_speed_inside_the_network():
    envs = gym.make_vec(MULTI, 8, speed_kmh=[360, 36, 0], max_episode_steps=-1)
    positions = positions_over(envs, 600)
    np.testing.assert_array_equal(positions[0], np.tile([-11, 3 + 5j, 2 - 12j], (8, 1)))
    strides = np.abs(np.diff(positions, axis=0))
    np.testing.assert_allclose(np.median(strides, axis=(0, 1)), [1, 0.1, 0])
    assert np.all(strides <= np.array([1, 0.1, 0]) + 1e-9)
    assert -40.29 < positions.real.min() < -30 < 25 < positions.real.max() < 35.78


def test_the_steady_state_start_is_where_a_long_walk_ends_up():
    envs = gym.make_vec(SINGLE, 3000, speed_kmh=1000)
    walked, placed = (
        positions_over(envs, 150)[-1, :, 0],
        positions_over(envs, 1, options={"steady_state": True})[0, :, 0],
    )
    centre = walked.mean()
    assert stats.ks_2samp(np.abs(walked - centre), np.abs(placed - centre)).pvalue > 0.01


def test_path_gains_follow_the_walker():
    envs = gym.make_vec(SINGLE, 4, speed_kmh=200, doppler_hz=0, path_loss_exponent=3.7)  # The fading is frozen.
    channels, positions = channels_over(envs, 80), positions_over(envs, 80)
    distances = np.maximum(np.abs(positions - np.array(envs.scenario.stations) @ (1, 1j)), 1)
    np.testing.assert_allclose(
        np.abs(channels / channels[0])[:, :, 0, ::2] ** 2, (distances[0] / distances) ** 3.7, rtol=1e-9
    )


def test_a_matrix_of_gains_takes_the_place_of_path_loss():
    gain_db = np.array([[-100, -110, -90], [-95, -105, -120]])
    channels = channels_over(gym.make_vec(MULTI, 2000, gain_db=gain_db, noise_power=1e-10), 2)
    measured = np.mean(np.abs(channels.reshape(-1, 2, 2, 3, 6)) ** 2, axis=(0, 2, 4))
    np.testing.assert_allclose(measured, 10 ** (gain_db / 10 + 10), rtol=0.03)
    with pytest.raises(ValueError, match="needs path loss"):
        evaluate(constant([1]), single(gain_db=[[0]]), 100, interference=True)


def test_a_recording_plays_in_order_from_a_seeded_start_and_wraps_round():
    recording = recorded((7, 2, 1, 3, 2))
    envs = gym.make_vec(MULTI, 20, channels=recording * 1e-6, noise_power=1e-12)
    played, frames = channels_over(envs, 10), recording.reshape(7, 2, 6)
    starts = np.abs(played[0][:, None] - frames).sum(axis=(2, 3)).argmin(axis=1)
    np.testing.assert_allclose(played, frames[(starts + np.arange(10)[:, None]) % 7])
    assert len(set(starts)) > 3
    channel, info = envs.channel[0], envs.step(envs.action_space.high)[4]
    np.testing.assert_allclose(
        info["rate_kbps"][0], oracle.frame_rates_kbps(envs.scenario, channel, np.ones(3), True, [0.5, 0.5])
    )


def _save_matlab_73(path, array):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["H"] = np.rec.fromarrays([array.T.real, array.T.imag], names="real,imag")


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("h.npy", np.save),
        ("h.npy", lambda path, array: np.save(path, np.asfortranarray(array).astype(">c16"))),
        ("h.npz", lambda path, array: np.savez_compressed(path, times=np.arange(9), anything=array)),
        ("h.mat", lambda path, array: io.savemat(path, {"H": array[..., 0], "fc": 2e9})),
        ("h.mat", _save_matlab_73),
    ],
)
def test_every_kind_of_file_gives_the_run_of_the_array(tmp_path, name, save):
    recording = recorded((9, 1, 2, 4, 1))
    save(tmp_path / name, recording)
    env = pickle.loads(pickle.dumps(single(channels=tmp_path / name)))
    np.testing.assert_array_equal(roll(env, 12)[0], roll(single(channels=recording), 12)[0])


def test_a_large_file_is_mapped_and_checked_as_it_plays(tmp_path):
    file = np.lib.format.open_memmap(tmp_path / "h.npy", "w+", np.complex64, (400_000, 2, 10))
    file[:] = 1
    file[10_000:20_000] = np.nan
    file.flush()
    envs = gym.make_vec(SINGLE, 500, channels=tmp_path / "h.npy")
    assert len(pickle.dumps(envs.scenario)) < 2000
    with pytest.raises(ValueError, match=r"without NaN, and found .* in frame 1\d{4}"):
        envs.reset(seed=0)


@pytest.mark.parametrize(
    ("recording", "message"),
    [
        (
            np.ones((5, 2, 9)),
            r"expected the shape \(frames, 2, 10\) or \(frames, 1, 2, 5, 2\).* found \(5, 2, 9\)",
        ),
        (np.ones((5, 2, 5, 2)), r"expected the shape \(frames, users.* found \(5, 2, 5, 2\)"),
        (np.where(np.arange(5)[:, None, None] == 3, np.nan, np.ones((5, 2, 10))), "NaN.* frame 3"),
        (np.full((5, 2, 10), 1e-6), "noise_power"),
        (np.full((5, 2, 10), "a"), "complex numbers"),
    ],
)
def test_a_bad_recording_is_refused_with_what_was_expected_and_found(recording, message):
    with pytest.raises(ValueError, match=message):
        single(channels=recording)


class _Trap:
    def __reduce__(self):
        return pytest.fail, ("The file was unpickled.",)


@pytest.mark.parametrize("name", ["h.npy", "h.npz", "plain.npy", "plain.mat"])
def test_no_file_is_unpickled(tmp_path, name):
    objects = np.full((1, 2, 10), _Trap())
    np.save(tmp_path / "h.npy", objects)
    np.savez(tmp_path / "h.npz", objects)
    for plain in ("plain.npy", "plain.mat"):
        (tmp_path / plain).write_bytes(pickle.dumps(_Trap()))
    with pytest.raises(ValueError, match=name):
        single(channels=tmp_path / name)


def test_a_verdict_claims_no_more_than_the_recordings_length():
    short = evaluate(constant(np.ones(5)), single(channels=recorded((500, 2, 10)), load_kbps=100), 200_000)
    long = evaluate(constant(np.ones(5)), single(channels=recorded((100_000, 2, 10)), load_kbps=100), 200_000)
    assert short.verdict == "undecided"
    assert long.verdict == "meets"
    assert short.violation_ci[0, 1] >= 3 / 500


@pytest.mark.slow
def test_baselines_calibrate_on_the_recording():
    for make, scheme, shape in (
        (single, IBSTS, (3000, 2, 10)),
        (multi, PBSBDPT, (3000, 6, 36)),
        (single, QueueAware, (300, 2, 10)),
    ):
        strong, weak = (make(channels=recorded(shape) * scale, load_kbps=300) for scale in (3, 0.7))
        reports = [evaluate(scheme(env), env, 16_000) for env in (strong, weak)]
        assert reports[1].usage > 1.2 * reports[0].usage
        assert "misses" not in {report.verdict for report in reports}


@pytest.mark.slow
def test_intervals_cover_the_truth_when_the_channel_has_memory():
    """Slow fades of a single Rayleigh link cause long runs of violations."""
    env = single(stations=[(50, 0)], users=[(0, 0)], station_antennas=1, user_antennas=1, doppler_hz=3, load_kbps=20)
    policy = constant([1])
    truth = evaluate(policy, env, 4_000_000, seed=99).violation_rate[0]
    low, high = np.transpose([evaluate(policy, env, 16_000, seed).violation_ci[0] for seed in range(20)])
    assert truth > 0
    assert np.mean((low <= truth) & (truth <= high)) >= 0.9


@pytest.mark.parametrize("doppler_hz", [0.5, 5.56, 50])
def test_clarkes_fading_has_j0_at_25_lags_from_the_first_frame_and_rayleighs_deep_fades(doppler_hz):
    channels = channels_over(gym.make_vec(SINGLE, 1500, doppler_hz=doppler_hz, fading="clarke", gain_db=[[0] * 5]), 90)
    for start in (0, 60):
        correlation = np.mean(channels[start : start + 26] * channels[start].conj(), axis=(1, 2, 3))
        np.testing.assert_allclose(correlation, special.j0(2 * np.pi * doppler_hz * 0.01 * np.arange(26)), atol=0.03)
    assert stats.kstest(np.abs(channels[-1].ravel()) ** 2, "expon").pvalue > 1e-3
    assert np.mean(np.abs(channels) ** 2 < 0.01) == pytest.approx(0.01, rel=0.1)
