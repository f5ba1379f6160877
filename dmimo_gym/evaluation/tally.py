"""Running totals of a roll-out, in constant memory, and the report that follows from them."""

from typing import Any

import numpy as np

from dmimo_gym.arrays import Floats
from dmimo_gym.evaluation.intervals import is_growing, mean_interval, rate_interval, run_length
from dmimo_gym.evaluation.report import Report, verdict_of
from dmimo_gym.scenario import Scenario

STRETCHES = 16
FEWEST_BATCHES = 16
_DELAY_LEVELS = 32


class Tally:
    """Totals for each copy in each of 16 consecutive stretches of the run."""

    def __init__(self, scenario: Scenario, copies: int) -> None:
        self._scenario = scenario
        self._steps = np.zeros(STRETCHES)
        self._usage = np.zeros((STRETCHES, copies))
        self._violations = np.zeros((STRETCHES, copies, len(scenario.users)))
        self._delay_ms = np.zeros_like(self._violations)
        # How often each delay lay in each of equal parts of its bound. The last part includes all beyond.
        self._histogram = np.zeros((*self._violations.shape, _DELAY_LEVELS), np.float64)
        self._levels_per_ms = _DELAY_LEVELS / np.array(scenario.delay_ms)
        self._first_bins = _DELAY_LEVELS * np.arange(self._violations[0].size).reshape(copies, -1)
        self._busy = self._reward = 0.0

    def add(self, stretch: int, rewards: Floats, info: dict[str, Any]) -> None:
        self._steps[stretch] += 1
        self._usage[stretch] += info["usage"]
        self._violations[stretch] += info["violation"]
        self._delay_ms[stretch] += info["delay_ms"]
        levels = np.minimum(info["delay_ms"] * self._levels_per_ms, _DELAY_LEVELS - 1).astype(np.int64)
        self._histogram[stretch].ravel()[self._first_bins + levels] += 1
        self._busy += np.asfortranarray(info["duty"]).max(axis=1).sum()  # NumPy is slow along short rows.
        self._reward += np.sum(rewards)

    def make_room(self) -> None:
        """Merge the stretches in pairs, which frees the second half for a run twice as long."""
        for totals in (self._steps, self._usage, self._violations, self._delay_ms, self._histogram):
            totals[: STRETCHES // 2] = totals[::2] + totals[1::2]
            totals[STRETCHES // 2 :] = 0.0

    def busy_share(self) -> float:
        """The share of the time in which any station is on."""
        return float(self._busy / (self._steps.sum() * self._usage.shape[1]))

    def report(self, confidence: float = 0.95) -> Report:
        scenario, frames = self._scenario, self._steps.sum() * self._usage.shape[1]
        usage, batches = self._usage.sum() / frames, self._batches(self._usage)
        violation_ci = np.array([self._violation_interval(user, frames, confidence) for user in range(len(scenario.users))])
        return Report(
            usage=float(usage),
            usage_ci=mean_interval(batches * len(batches) / frames, confidence),
            violation_rate=self._violations.sum(axis=(0, 1)) / frames,
            violation_ci=violation_ci,
            mean_delay_ms=self._delay_ms.sum(axis=(0, 1)) / frames,
            # Eq. 3 over the slots: p_ref while any station is on, and kappa for each further one.
            mean_power=float(scenario.kappa * usage + (scenario.p_ref - scenario.kappa) * self.busy_share()),
            mean_reward=float(self._reward / frames),
            frames=int(frames),
            verdict=verdict_of(violation_ci, scenario.violation_prob),
        )

    def _violation_interval(self, user: int, frames: float, confidence: float) -> tuple[float, float]:
        delay_ms = self._delay_ms[..., user]
        memory = run_length(self._batches(self._histogram[:, :, user]), frames)
        low, high = rate_interval(self._batches(self._violations[..., user]), frames, memory, confidence)
        # A queue that still grows has shown nothing about where it ends.
        return low, 1.0 if is_growing(delay_ms / self._steps[:, None]) else high

    def _batches(self, totals: Floats) -> Floats:
        """Whole copies are independent. Where there are too few, their stretches stand in."""
        if totals.shape[1] >= FEWEST_BATCHES:
            return np.asarray(totals.sum(axis=0))
        return totals.reshape(-1, *totals.shape[2:])
