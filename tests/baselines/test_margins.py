"""The search for a rule's safety margin, on made-up rules whose answer is known."""

import numpy as np
import pytest

from dmimo_baselines import tuning
from dmimo_gym import Report
from dmimo_gym.core.task import make_task
from helpers import SINGLE

TASK, FRAMES = make_task(SINGLE, packet_bytes=500), tuning.TrialFrames(50_000, 4_000_000, 8_000_000)


def search(monkeypatch, late_packets, cost):
    """Both are functions of the margin, and the first gives a share of the target."""

    def trial(margin, task, frames):
        late = late_packets(margin) * 1e-4
        error = 2 * np.sqrt((late * frames + 1) / frames**2)
        verdict = "meets" if late + error < 1e-4 else "misses" if late - error > 1e-4 else "undecided"
        nothing = {"violation_rate": np.zeros(1), "violation_ci": np.zeros((1, 2)), "mean_delay_ms": np.zeros(1)}
        packets = {"late_packet_share": np.array([late]), "late_packet_share_ci": np.array([[0, late + error]])}
        costs = {"usage": cost(margin), "usage_ci": (0, 9), "mean_power": 0, "mean_reward": 0}
        return Report(**nothing, **packets, **costs, frames=frames, verdict=verdict)

    monkeypatch.setattr(tuning, "trial_run", trial)
    return tuning.MarginSearch(TASK, lambda margin: margin, FRAMES).cheapest(-8, 10)


@pytest.mark.parametrize("halvings_a_unit", [0.4, 1, 3])
@pytest.mark.parametrize("at_the_target", [-5, -0.3, 0, 2, 7])
def test_it_ends_a_little_under_the_target_in_packets(at_the_target, halvings_a_unit, monkeypatch):
    margin, report = search(monkeypatch, lambda m: 2 ** (halvings_a_unit * (at_the_target - m)), lambda m: 20 + m)
    assert report.verdict == "meets"
    assert report.frames >= FRAMES.usual
    assert 0.4 < margin * halvings_a_unit - at_the_target * halvings_a_unit < 1.7


def test_it_takes_no_risk_that_saves_nothing(monkeypatch):
    assert search(monkeypatch, lambda m: 0.02 * 2**-m, lambda m: 1 + 1e-5 * m)[0] == 0


def test_where_nothing_meets_it_gives_the_least_late(monkeypatch):
    margin, report = search(monkeypatch, lambda m: 5 + 2**-m, lambda m: 20 + m)
    assert margin == 10
    assert report.verdict == "misses"
