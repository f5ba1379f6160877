"""The field's standard parts, against their formulas and the cell-free book."""

import runpy
import warnings

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dmimo_gym import Toolkit, stages
from helpers import CELL_FREE, ROOT, cell_free, roll

PRECODERS = ["mmse", "zf", "mr", "local-mmse"]
BOOK = np.genfromtxt(ROOT / "docs" / "examples" / "cell_free_book.csv", delimiter=",", skip_header=1)
EXAMPLE = runpy.run_path(ROOT / "docs" / "examples" / "cell_free_book.py")


def nets(steps=3, seed=0, action=None, **options):
    """What the last stage saw in each frame."""
    kept = []
    env = cell_free(power_model=lambda net: kept.append(net) or stages.tr38864(net), **options)
    roll(env, steps, seed, action)
    return kept


def random_options(seed):
    generator = np.random.default_rng(seed)
    stations, users = generator.integers(2, 6, 2)
    return {
        "stations": stations,
        "users": users,
        "station_antennas": generator.integers(1, 4, stations),
        "area_m": 300,
        "packet_bytes": 15_000,
        "pilots": generator.integers(1, users + 1),
        "wake_ms": (0, 0),
    }


@pytest.mark.parametrize(("scheme", "column"), [("p_mmse", 33), ("mr", 34)])
def test_the_worked_example_gives_the_books_rates_pilots_and_clusters(scheme, column):
    kept = []
    link = {"link": lambda net: kept.append(net) or stages.shannon(net)}
    rates = EXAMPLE["spectral_efficiencies"](BOOK[:, :16], 4, **EXAMPLE["SCHEMES"][scheme], **link)
    np.testing.assert_allclose(rates, BOOK[:, column], rtol=0.03)
    np.testing.assert_array_equal(kept[0].cluster[0], BOOK[:, 16:32])
    np.testing.assert_array_equal(kept[0].pilot[0] + 1, BOOK[:, 32])


def written_out(net, precoder, user):
    """One beam, on the very rows and columns that the docs name."""
    serving, beam = net.serving[0], np.zeros(len(net.station_of), complex)
    groups = [np.flatnonzero(serving[user])] if precoder != "local-mmse" else np.argwhere(serving[user])
    for stations in groups:
        rows, columns = np.flatnonzero(serving[:, stations].any(axis=1)), np.isin(net.station_of, stations)
        g = net.estimate[0][np.ix_(rows, columns)]
        d = np.diag(1 / 100 + net.error_variance[0][rows].sum(axis=0)[net.station_of[columns]])
        beams = {"zf": np.linalg.pinv(g, 1e-12), "mr": g.conj().T}.get(precoder)
        beams = np.linalg.solve(g.conj().T @ g + d, g.conj().T) if beams is None else beams
        beam[columns] = beams[:, rows.tolist().index(user)]
    return beam / np.linalg.norm(beam)


@given(st.integers(0, 10**6), st.sampled_from(PRECODERS), st.sampled_from(["all", 1, 2, "per-pilot"]))
def test_beams_follow_their_formulas_and_no_station_passes_its_limit(seed, precoder, clusters):
    rule = ["fractional", "equal"][seed % 2]
    for net in nets(6, seed, precoder=precoder, clusters=clusters, power_control=rule, **random_options(seed)):
        for user in np.flatnonzero(net.served[0]):
            np.testing.assert_allclose(net.beams[0, :, user], written_out(net, precoder, user), atol=1e-6)
        assert net.radiated_mw.max() == pytest.approx(200 * net.served.any())
        assert not isinstance(clusters, int) or np.all(
            np.sort(net.gain * net.cluster)[..., -clusters:] == np.sort(net.gain)[..., -clusters:]
        )


@given(st.integers(0, 10**6), st.sampled_from(PRECODERS))
def test_a_cluster_of_all_stations_equals_the_default(seed, precoder):
    options = random_options(seed) | {"precoder": precoder}
    plain, full = (roll(cell_free(**options, clusters=each), 8, seed)[2] for each in ("all", options["stations"]))
    np.testing.assert_allclose(full["rate_kbps"], plain["rate_kbps"], rtol=1e-7, atol=1e-6)
    np.testing.assert_allclose(full["power_w"], plain["power_w"], rtol=1e-7)


def test_zero_forcing_with_perfect_estimates_leaves_no_interference():
    options = {"gain_db": np.random.default_rng(0).uniform(-60, -50, (4, 2)), "pilot_mw": 1e6, "packet_bytes": 100}
    for net in nets(precoder="zf", action=[3, 3], **options):
        heard = np.abs(net.channel[0] @ net.beams[0]) ** 2
        assert (heard - np.diag(heard.diagonal())).max() < 1e-8 * heard.diagonal().min()


def test_equal_power_is_the_same_for_every_served_user():
    for net in nets(action=[3] * 16, power_control="equal", packet_bytes=15_000):
        powers = stages.equal(net)
        assert np.ptp(powers[net.served]) == 0
        assert powers[~net.served].sum() == 0


def test_users_who_share_a_pilot_get_parallel_estimates_with_the_stated_errors():
    envs = gym.make_vec(CELL_FREE, 20_000, gain_db=[[-110.0], [-115.0], [-112.0]], pilots=2, station_antennas=1)
    envs.reset(seed=0)
    estimate, channel = envs.channel_estimate[:, :, 0], envs.channel[:, :, 0]
    b = 10 ** ((np.array([-110, -115, -112]) + 174 - 7) / 10) / 20e6
    psi = 200 * np.array([b[0], b[1] + b[2], b[1] + b[2]]) + 1  # The third joins the weaker user.
    np.testing.assert_allclose(estimate[:, 1] / estimate[:, 2], b[1] / b[2])
    np.testing.assert_allclose(np.mean(np.abs(channel - estimate) ** 2, axis=0), b - 200 * b**2 / psi, rtol=0.03)


def test_sub_bands_fade_independently_and_keep_the_mean_rate():
    def rates(subbands):
        envs = gym.make_vec(
            CELL_FREE, 8000, gain_db=[[-105.0]], station_antennas=1, packet_bytes=100, subbands=subbands
        )
        return roll(envs, 1, action=np.full((8000, 1), 3))[2]["rate_kbps"]

    one, four = rates(1), rates(4)
    assert (four.mean() / one.mean(), four.std() / one.std()) == pytest.approx((1, 0.5), rel=0.04)


@pytest.mark.parametrize(
    ("bits", "efficiency"),  # From TS 38.214's table 5.1.3.1-1, in which index 17 is under index 16.
    [(0.23, 0), (0.24, 0.2344), (2.568, 2.5664), (2.58, 2.5703), (4.0, 3.9023), (20, 5.5547)],
)
def test_the_nr_link_takes_the_highest_efficiency_that_fits(bits, efficiency):
    class Net:
        sinr = np.full((1, 1, 2), (2**bits - 1) * 10**0.24)

    assert stages.nr(Net)[0, 0] == pytest.approx(0.9 * efficiency, abs=1e-4)


def test_with_micro_sleep_a_station_is_ready_once_the_queues_are_empty():
    options = {"gain_db": [[-80.0]], "traffic": lambda net: np.full((net.copies, 1), 20_000)}
    infos = roll(cell_free(**options, micro_sleep=True), 5, action=[3])[2]
    airtime = 16_000 / infos["rate_kbps"][:, 0]
    np.testing.assert_allclose(infos["power_w"], 28 * airtime + 5.5 * (1 - airtime))
    assert airtime.max() < 0.2


@pytest.mark.parametrize(
    ("ground_m", "los_db", "nlos_db", "sight"),  # From the formulas of Sionna 2.2's UMiScenario, 10 m high at 3.5 GHz.
    [(10, 66.76, 73.46, 1.0), (100, 85.31, 104.64, 0.231), (400, 103.24, 125.84, 0.045)],
)
def test_umi_has_its_losses_its_shadowing_and_its_share_of_lines_of_sight(ground_m, los_db, nlos_db, sight):
    sites = {"stations": [[0, 0]], "users": [[ground_m, 0]], "height_m": 8.5}

    def losses(**options):
        envs = gym.make_vec(CELL_FREE, 20_000, **sites, **options)
        envs.reset(seed=0)
        return -envs.gain_db.ravel()

    plain, shadowed = losses(path_loss=lambda net: stages.umi(net, 0, 0), shadowing_db=0), losses(path_loss="umi")
    has_sight = plain < los_db + 1
    np.testing.assert_allclose(plain, np.where(has_sight, los_db, nlos_db), atol=0.02)
    assert has_sight.mean() == pytest.approx(sight, abs=0.01)
    assert np.std((shadowed - plain) / np.where(has_sight, 4, 7.82)) == pytest.approx(1, rel=0.02)


@pytest.mark.parametrize("frame_ms", [10, 40])
def test_video_has_sixty_packets_a_second_on_the_kernel_and_in_numpy(frame_ms):
    def arrivals(traffic):
        envs = gym.make_vec(
            CELL_FREE, 2000, stations=1, users=2, frame_ms=frame_ms, delay_ms=4 * frame_ms, traffic=traffic
        )
        due = Toolkit(envs).fields(roll(envs, 10, action=np.zeros((2000, 1)))[0])["due"]
        return (due[:, :, 0, -1] - due[:, :, 0, -2]) * frame_ms * 0.06  # In mean packets.

    kernel, plain = arrivals(["video", "poisson"]), arrivals(lambda net: stages.video(net))
    count = frame_ms * 0.06
    for packets in (kernel, plain):
        assert packets.mean(axis=1) == pytest.approx(count, rel=0.06)  # The phase is random.
        assert packets.sum(axis=0).mean() == pytest.approx(10 * count, rel=0.003)
        assert packets.sum(axis=0).std() == pytest.approx(0.105 * (10 * count) ** 0.5, rel=0.06)
    np.testing.assert_array_equal(kernel > 0, plain > 0)


@pytest.mark.parametrize("precoder", PRECODERS)
@pytest.mark.parametrize(
    "gains", [[[-np.inf, -np.inf], [-90, -np.inf], [-90, -90]], [[-1, -250], [-250, -250], [-1, -1]]]
)
def test_no_legal_scenario_or_action_gives_nan(precoder, gains):
    options = {"station_antennas": 1, "pilots": 1, "link": "nr", "micro_sleep": True, "wake_ms": (0, 0)}
    env = cell_free(gain_db=gains, precoder=precoder, control=("mode", "power", "cluster"), **options)
    kit = Toolkit(env)
    for action in (None, kit.action(), kit.action(power=np.zeros(3)), kit.action(cluster=np.zeros((3, 2), bool))):
        observations, rewards, infos = roll(env, 40, action=action)
        assert all(np.isfinite(each).all() for each in (rewards, *infos.values()))
        assert all(each in env.observation_space for each in observations)


def test_a_user_without_a_path_is_warned_of_unless_there_is_a_way_out():
    gains = [[-90, -95], [-np.inf, -np.inf]]
    with pytest.warns(UserWarning, match='User 2 .* power_control="equal"'):
        cell_free(gain_db=gains)
    with warnings.catch_warnings(action="error"):
        env = cell_free(gain_db=gains, power_control="equal", packet_bytes=100)
    assert roll(env, 5, action=[3, 3])[2]["rate_kbps"][:, 0].min() > 16_000


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"clusters": 2, "control": ("mode", "cluster")}, "clusters=2.*control"),
        ({"clusters": 17}, "only 16 stations"),
        ({"clusters": "nearest"}, "'all', 'per-pilot', or a whole number"),
        ({"gain_db": [[-90]], "path_loss": "umi"}, "path_loss.*gain_db"),
        ({"traffic": "video", "arrivals": np.array([[0, 900], [0.01, 900], [0.05, 900]])}, "traffic.*arrivals"),
        ({"traffic": ["video", "poisson"]}, "list of 8"),
        ({"pilots": 200}, "pilots=200"),
        ({"subbands": 0}, "subbands=0"),
        ({"micro_sleep": "no"}, "True or False"),
        ({"control": ()}, "one or more"),
        ({"control": ("modes",)}, "one or more"),
    ],
)
def test_wrong_or_contradicting_options_are_refused_by_name(options, cause):
    with pytest.raises(ValueError, match=cause):
        cell_free(**options)
