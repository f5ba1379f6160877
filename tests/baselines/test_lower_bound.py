"""The floor must hold for every policy that meets, at any load."""

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dmimo_baselines import InfeasibleError, QueueAware, usage_floor
from dmimo_baselines.bounds import lower_bound
from dmimo_baselines.bounds.lower_bound import find_lower_bound
from dmimo_baselines.paper import dual
from dmimo_baselines.paper.dual import maximise
from dmimo_baselines.tuning import TrialFrames
from dmimo_gym import Scenario, evaluate
from helpers import multi, random_layout, single


@pytest.fixture
def small_samples(monkeypatch):
    monkeypatch.setattr(lower_bound, "_MOST_FRAMES", 4000)
    # Ample for these targets, and much quicker.
    monkeypatch.setattr("dmimo_baselines.paper.baseline._TRIAL_FRAMES", TrialFrames(16_000, 30_000, 8_000_000))
    monkeypatch.setattr("dmimo_baselines.paper.baseline._MOST_FRAMES", 50_000)
    monkeypatch.setattr(lower_bound, "find_lower_bound", find_lower_bound.__wrapped__)


@pytest.mark.slow
@pytest.mark.usefixtures("small_samples")
@pytest.mark.filterwarnings("ignore:QueueAware could not show")
@settings(max_examples=5)
@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(0, 5))
def test_over_five_decades_the_lower_bound_rises_is_convex_and_stays_under_queue_aware(seed, users, decade):
    options = random_layout(seed, 3, users) | {"station_antennas": 4, "violation_prob": 1e-2}
    make = single if users == 1 else multi
    with pytest.raises(InfeasibleError) as caught:
        usage_floor(make(load_kbps=1e6, **options))
    loads = 0.6 * caught.value.max_load_kbps[0] * np.logspace(-5, 0, 6)
    floors = [usage_floor(make(load_kbps=load, **options)) for load in loads]
    slopes = np.diff(floors, prepend=0) / np.diff(loads, prepend=0)
    assert all(each.has_converged for each in floors)
    assert slopes[0] > 0.1 * slopes[-2]
    assert np.all(np.diff(slopes) > -1e-3 * slopes[1:])
    env = make(load_kbps=loads[decade], **options)
    assert floors[decade] - floors[decade].error < evaluate(QueueAware(env), env, 32_000).usage_ci[1]


@pytest.mark.slow
def test_the_lower_bound_does_not_collapse_at_low_load():
    """Nothing beats serving only in the best frames, whose rates are under twice the mean."""
    assert 0.7 * 20 / 914.5 < usage_floor(single(load_kbps=20)) < 20 / 914.5


@pytest.mark.slow
@pytest.mark.usefixtures("small_samples")
def test_a_search_that_stops_early_says_so(monkeypatch):
    monkeypatch.setattr(dual, "maximise", lambda *given: maximise(*given[:5], 2))
    with pytest.warns(UserWarning, match="did not converge"):
        usage = usage_floor(multi())
    assert not usage.has_converged
    assert usage < 0.8


@pytest.mark.slow
def test_a_policy_that_drops_what_it_may_stays_above_the_floor():
    env = single(violation_prob=1e-2)
    inner, frame = QueueAware(env), iter(range(10**9))

    def dropping(observations):  # Each copy is off for 70 frames in every 10,000.
        is_off = (next(frame) + 20 * np.arange(len(observations))) % 10_000 < 70
        return np.where(is_off[:, None], -1, inner.predict(observations)[0])

    report = evaluate(dropping, env, 2_000_000)
    assert report.verdict == "meets"
    assert usage_floor(env) < report.usage < usage_floor(single())


@pytest.mark.usefixtures("small_samples")
def test_the_error_covers_the_spread_between_samples(monkeypatch):
    floors = []
    for seed in range(12):
        monkeypatch.setattr("dmimo_gym.paper.sampling.first_seed", lambda *_, seed=seed: 10**6 * seed)
        floors.append(usage_floor(multi(**random_layout(0, 2, 2), load_kbps=300)))
    assert 0.5 < np.std(floors, ddof=1) / (np.mean([each.error for each in floors]) / 1.96) < 1.6


@pytest.mark.usefixtures("small_samples")
def test_shortlists_give_the_lower_bound_of_the_whole_table(monkeypatch):
    whole = usage_floor(multi())
    monkeypatch.setattr(dual, "_MOST_SUBSETS_AT_ONCE", 10)
    monkeypatch.setattr(dual, "_SHORTLIST", 2)
    assert usage_floor(multi()) == pytest.approx(whole, rel=5e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "least", "queue_aware"), [("Large", 1.82, 2.04), ("Mobile", 0.44, 0.55)])
def test_the_floors_of_the_hard_environments_are_close(name, least, queue_aware):
    usage = usage_floor(gym.make(f"DMIMO-{name}-v0"))
    assert usage.has_converged
    assert least < usage - usage.error < queue_aware


def test_with_too_many_subsets_the_lower_bound_is_weaker_but_valid(monkeypatch):
    monkeypatch.setattr(lower_bound, "_MOST_SUBSETS", 5)
    weaker = find_lower_bound.__wrapped__(Scenario(load_kbps=1400))
    assert not weaker.is_tight
    assert 2.0 < weaker.usage < 2.16  # Measured: 2.08.
