"""The floor, optimal time sharing, QueueAware and the interfering range."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
from scipy import optimize

import oracle
from dmimo_baselines import (
    IBSTS,
    OGBSPT,
    PBSBDPT,
    FixedCardinality,
    InfeasibleError,
    PartialFrameTDMA,
    QueueAware,
    SilentPBSBDPT,
    optimal_time_sharing,
    usage_floor,
)
from dmimo_baselines.tuning import TrialFrames
from dmimo_gym import Scenario, evaluate, record
from dmimo_gym.paper.interference import interfering_areas_m2, radiated_powers
from helpers import MULTI, constant, multi, random_layout, single


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "options", "expected"),
    [
        (single, {"load_kbps": 200}, 0.1817),
        (single, {}, 1.1901),
        (single, {"load_kbps": 1400}, 2.8456),
        (multi, {}, 0.794),
        (multi, {"station_antennas": 4}, 1.0078),
    ],
)
def test_the_lower_bound_matches_an_independent_implementation(make, options, expected):
    assert usage_floor(make(**options)) == pytest.approx(expected, rel=0.01)


def test_the_lower_bound_of_a_short_recording_is_the_optimum_of_a_linear_program():
    generator = np.random.default_rng(0)
    recording = generator.normal(size=(12, 2, 1, 3, 2)) + 1j * generator.normal(size=(12, 2, 1, 3, 2))
    env = multi(channels=recording, load_kbps=[220, 300])
    subsets = [list(each) for size in (1, 2, 3) for each in itertools.combinations(range(3), size)]
    access = [(False, 0), (False, 1)] + [(True, share) for share in np.linspace(0.02, 0.98, 25)]
    modes = [
        (
            frame,
            len(subset),
            *oracle.frame_rates_kbps(
                env.unwrapped.scenario, channel, 1.0 * np.isin(range(3), subset), method, (share, 1 - share)
            ),
        )
        for (frame, channel), subset, (method, share) in itertools.product(
            enumerate(recording.reshape(12, 2, 6)), subsets, access
        )
    ]
    frames, sizes, *rates = np.transpose(modes)
    constraints = np.vstack([frames == np.arange(12)[:, None], -np.array(rates) / 12])
    optimum = optimize.linprog(sizes / 12, constraints, [1] * 12 + [-220, -300]).fun
    assert 0.99 * optimum <= usage_floor(env) <= optimum * (1 + 1e-6)


@pytest.mark.parametrize("figure", [usage_floor, optimal_time_sharing, QueueAware])
def test_a_load_that_nothing_carries_is_infeasible(figure):
    with pytest.raises(InfeasibleError, match=r"at most 160\d kbps"):
        figure(single(load_kbps=1700))


@pytest.mark.parametrize("layout", range(3))
def test_the_lower_bound_nears_all_stations_at_the_largest_load(layout):
    options = random_layout(layout, 2, 1)
    with pytest.raises(InfeasibleError) as caught:
        usage_floor(single(load_kbps=1e5, **options))
    assert 1.99 < usage_floor(single(load_kbps=caught.value.max_load_kbps, **options)) <= 2


def test_optimal_time_sharing_matches_an_independent_implementation():
    optimum = optimal_time_sharing(single(), interference=True)
    assert optimum.usage == pytest.approx(1.2237, rel=0.002)
    assert optimum.interfering_range_m2 == pytest.approx(21940, rel=0.02)
    with pytest.raises(ValueError, match="at most 12 stations, not 13"):
        optimal_time_sharing(single(**random_layout(0, 13, 1)))


@pytest.mark.slow
@pytest.mark.parametrize(("make", "most", "frames"), [(single, 1.195, 2_000_000), (multi, 0.826, 500_000)])
def test_queue_aware_meets_the_target_near_the_floor(make, most, frames):
    report = evaluate(QueueAware(make()), make(), frames)
    assert report.verdict == "meets"
    assert usage_floor(make()) < report.usage <= most


@pytest.mark.parametrize(
    ("make", "scheme", "users", "load"), [(single, IBSTS, 1, 900), (multi, PBSBDPT, 2, [700, 200])]
)
@pytest.mark.slow
def test_queue_aware_beats_the_paper_on_a_random_layout(make, scheme, users, load):
    env = make(
        **random_layout(5, 4, users),
        station_antennas=[1, 2, 3, 4],
        load_kbps=load,
        delay_ms=30,
        violation_prob=1e-3,
    )
    ours, theirs = (evaluate(policy(env), env, 200_000) for policy in (QueueAware, scheme))
    assert ours.verdict == "meets"
    assert ours.usage < theirs.usage


@pytest.mark.slow
def test_queue_aware_carries_the_largest_load_that_it_names(monkeypatch):
    # Ample for this target, and much quicker.
    monkeypatch.setattr("dmimo_baselines.paper.baseline._TRIAL_FRAMES", TrialFrames(16_000, 30_000, 8_000_000))
    monkeypatch.setattr("dmimo_baselines.paper.baseline._MOST_FRAMES", 100_000)
    options = {**random_layout(1, 2, 2), "station_antennas": 3, "delay_ms": [100, 20], "violation_prob": 1e-2}
    with pytest.raises(InfeasibleError, match="QueueAware") as caught:
        QueueAware(multi(load_kbps=[1e4, 2e4], **options))
    env = multi(load_kbps=caught.value.max_load_kbps, **options)
    report = evaluate(QueueAware(env), env, 300_000)
    assert report.verdict == "meets"
    assert report.usage < 1.87  # Measured: 1.837.


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"packet_bytes": 500, "load_kbps": 400}, {"doppler_hz": 5, "load_kbps": 1200}])
def test_queue_aware_meets_the_target_beyond_the_papers_assumptions(options):
    env = single(**options, violation_prob=1e-2)
    report = evaluate(QueueAware(env), env, 400_000)
    assert report.verdict == "meets"
    assert report.usage < 1.075 * usage_floor(env)  # Measured: 1.058 and 1.043 times.


@pytest.mark.parametrize("exponent", [0.8, 2, 3, 5.5])
def test_one_stations_range_is_the_closed_form(exponent):
    report = evaluate(constant([-1, 0.2, -1, -1, -1]), single(path_loss_exponent=exponent), 1600, interference=True)
    assert report.interfering_range_m2 == pytest.approx(0.6 * np.pi * 2500 * 4 ** (2 / exponent), rel=1e-6)


@pytest.mark.parametrize(
    ("stations", "expected"),
    [([(0, 9), (1e6, 0)], 1 + 3 ** (2 / 3)), ([(0, 9), (0, 9)], 4 ** (2 / 3))],
    ids=["far apart", "at one spot"],
)
def test_areas_add_up_where_they_do_not_touch_and_merge_where_they_do(stations, expected):
    areas = interfering_areas_m2(
        Scenario.single_user(stations=stations), np.tile([1.0, 3.0], (3000, 1)), np.random.default_rng(0)
    )
    assert areas.mean() == pytest.approx(np.pi * 2500 * expected, rel=2e-3)


def test_overlapping_areas_match_a_fine_grid():
    scenario, powers, grid = (
        Scenario(path_loss_exponent=4),
        np.array([0.02, 0.3, 0, 1.5, 0.01]),
        np.arange(-120, 120, 0.25) + 0.1,
    )
    distances = np.abs((grid + 1j * grid[:, None])[..., None] - np.array(scenario.stations) @ (1, 1j))
    areas = interfering_areas_m2(scenario, np.tile(powers, (3000, 1)), np.random.default_rng(0))
    assert areas.mean() == pytest.approx(np.sum((50 / distances) ** 4 @ powers > 1) / 16, rel=5e-3)


@pytest.mark.parametrize("diagonalise", [True, False])
def test_radiated_powers_are_those_of_explicit_precoders(diagonalise):
    envs = gym.make_vec(MULTI, 40, station_antennas=[1, 2, 3, 1, 2, 3], user_antennas=[1, 3, 2])
    envs.reset(seed=0)
    scenario, active = envs.scenario, np.random.default_rng(0).random((40, 6)) < [2, *[0.5] * 5]
    shares = np.array([0.2, 0.5, 0.3] if diagonalise else [0, 1, 0])
    powers = radiated_powers(scenario, envs.channel, active, np.full(40, diagonalise), np.tile(shares, (40, 1)))
    for channel, on, measured in zip(envs.channel, active, powers, strict=True):
        precoder = np.hstack(
            [
                oracle.precoder(scenario, channel, np.flatnonzero(on), user, diagonalise, shares[user])
                for user in range(3)
            ]
        )
        np.testing.assert_allclose(
            measured,
            [np.sum(np.abs(precoder[oracle.columns_of(scenario, [each])]) ** 2) for each in range(6)],
            atol=1e-8,
        )


@pytest.mark.slow
@pytest.mark.parametrize(("load", "expected"), [(600, (13180, 17750, 19790)), (1400, (35360, 35460, 36220))])
def test_the_range_matches_an_independent_implementation(load, expected):
    env = single(load_kbps=load)
    for scheme, area in zip((IBSTS, OGBSPT, FixedCardinality), expected, strict=True):
        assert evaluate(scheme(env), env, 24_000, interference=True).interfering_range_m2 == pytest.approx(
            area, rel=0.02
        )


@pytest.mark.slow
def test_queue_aware_says_when_its_trials_cannot_show_the_target(monkeypatch):
    monkeypatch.setattr("dmimo_baselines.paper.baseline._TRIAL_FRAMES", TrialFrames(32_000, 400_000, 100_000))
    with pytest.warns(UserWarning, match="could not show that it meets its target"):
        QueueAware(single(packet_bytes=100, load_kbps=400, violation_prob=1e-8))


def test_partial_frame_tdma_serves_one_frames_load_and_never_reads_the_queue():
    env = multi(load_kbps=200)
    policy = PartialFrameTDMA(env)
    run = record(policy, env, 4000)
    np.testing.assert_allclose(run["rate_kbps"], 200, rtol=2e-3)
    assert run["usage"].mean() == pytest.approx(0.594, rel=0.01)
    full = run["observation"] + (np.arange(57) < 3)
    np.testing.assert_array_equal(policy.predict(full)[0], run["action"])


@pytest.mark.slow
def test_falling_silent_saves_stations_and_leaves_the_queues_as_they_were():
    env = gym.make("DMIMO-Bursty-v0")
    plain, silent = (evaluate(scheme(env), env, 48_000) for scheme in (PBSBDPT, SilentPBSBDPT))
    assert (plain.usage, silent.usage) == pytest.approx((1.62, 1.27), rel=0.015)
    np.testing.assert_array_equal(plain.delay_ccdf, silent.delay_ccdf)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "frames", "most"), [("Bursty", 1_000_000, 0.649), ("Large", 150_000, 2.005)])
def test_queue_aware_has_fitted_constants(name, frames, most):
    env = gym.make(f"DMIMO-{name}-v0")
    report = evaluate(QueueAware(env), env, frames)
    assert report.verdict == "meets"
    assert report.usage < most
