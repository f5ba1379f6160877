"""The field's usual power rules. Every station transmits, and the powers follow from the mean gains."""

import warnings
from abc import abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from dmimo_baselines.baseline import Baseline
from dmimo_baselines.cell_free.simple import CellFreeBaseline
from dmimo_gym.arrays import Bools, Floats, Floats32
from dmimo_gym.cell_free.scenario import CellFreeScenario
from dmimo_gym.cell_free.stages import assign_pilots, clusters_per_pilot, strongest_stations
from dmimo_gym.checks import number
from dmimo_gym.core.seeding import Purpose, first_seed
from dmimo_gym.evaluation.copies import native_copies, sample_links

# The exponents of a user's summed gain that the built-in power controls give its power, before the policy's action.
_EXPONENTS = {"fractional": -0.5, "equal": 0.0}
_SAMPLES, _LAYOUTS_AT_ONCE = 48, 8  # Of the fading, for each layout.
_STEPS, _STEP_SIZE, _MOMENTUM, _WEIGHT_STEP, _SHARPNESS = 40, 0.3, 0.7, 0.3, 3.0


class PowerRule(CellFreeBaseline):
    """It sets the links' powers or the users' powers, whichever the action has."""

    _chooses_modes = False

    def __init__(self, env: Any) -> None:
        super().__init__(env)
        self._scenario = self._task.scenario_as(CellFreeScenario)

    @classmethod
    def _refusal(cls, scenario: CellFreeScenario) -> str | None:
        if scenario.has_link_powers:
            return None
        if "power" not in scenario.control:
            return f"{cls.name} sets powers, and control={scenario.control} has neither 'power' nor 'link_power'."
        if scenario.power_control not in _EXPONENTS or scenario.clusters != "all":
            return (
                f"With control='power', {cls.name} must undo the environment's power_control. It can for a built-in "
                "one with clusters='all'. Use control='link_power', or give the rule as power_control."
            )
        return None

    def _left_as_usual(self) -> list[str]:
        return Baseline._left_as_usual(self)

    def _act(self, observations: Floats32, state: Any) -> tuple[NDArray[Any], Any]:
        fields = self._kit.fields(observations)
        has_data = fields["due"][:, :, -1] > 0
        snr = np.expm1(fields["log_snr"], dtype=np.float64).swapaxes(1, 2) + 1e-30
        shares = self._shares(snr, has_data) * has_data[:, :, None]
        if self._scenario.has_link_powers:
            return self._kit.action(link_power=shares), None
        power = shares[:, :, 0] / snr.sum(axis=2) ** _EXPONENTS[str(self._scenario.power_control)]
        return self._kit.action(power=power / np.maximum(power.max(axis=1, keepdims=True), 1e-300)), None

    @abstractmethod
    def _shares(self, snr: Floats, has_data: Bools) -> Floats:
        """From the links' ratios (n, U, K): the links' shares (n, U, K), or the users' relative powers (n, U, 1)."""


class FractionalPower(PowerRule):
    """Fractional power control: a power in proportion to a power of the gain.

    Args:
        env: a cell-free environment with "link_power" or "power" in its `control`.
        exponent: with link powers, each station splits its limit in proportion to its gains to this exponent, by
            default 0.5. With the users' powers, each goes as the user's summed gain to it, by default -0.5.
    """

    name = "FractionalPower"

    def __init__(self, env: Any, *, exponent: float | None = None) -> None:
        super().__init__(env)
        usual = 0.5 if self._scenario.has_link_powers else -0.5
        self.exponent = usual if exponent is None else number("exponent", exponent, -4, 4)
        own = self._scenario.own_stages.keys() & {"clusters", "pilots"}
        if own and self.exponent and self._scenario.has_clusters:
            warnings.warn(
                f"{self.name} does not know your {min(own)}, so it may leave some power unused.", stacklevel=2
            )

    def _shares(self, snr: Floats, has_data: Bools) -> Floats:
        if not self._scenario.has_link_powers:
            return np.asarray(snr.sum(axis=2, keepdims=True) ** self.exponent)
        weights = snr**self.exponent * has_data[:, :, None] * self._clusters(snr)
        return np.asarray(weights / np.maximum(weights.max(axis=1, keepdims=True), 1e-300))

    def _clusters(self, snr: Floats) -> Bools | bool:
        """A station's largest share is 1, so that it scales them down to its limit. It must go to one of its users."""
        scenario = self._scenario
        if scenario.clusters == "per-pilot":
            return clusters_per_pilot(snr, assign_pilots(snr, scenario.pilot_count))
        return strongest_stations(snr, scenario.clusters) if isinstance(scenario.clusters, int) else True


class EqualPower(FractionalPower):
    """The same power for every user who has data. `env` has "link_power" or "power" in its `control`."""

    name = "EqualPower"

    def __init__(self, env: Any) -> None:
        super().__init__(env, exponent=0)


class MaxMinFairness(PowerRule):
    """The powers that make the lowest of the users' mean rates as high as it can be.

    For each layout, it draws 48 frames of fading from the environment's own model, with its pilots, clusters and
    precoder. A gradient search then works on Shannon's rates in those, so the optimum is a local one.

    Args:
        env: a cell-free environment with full buffers, and "link_power" or "power" in its `control`.
    """

    name = "MaxMinFairness"
    _is_fair = True

    def __init__(self, env: Any) -> None:
        super().__init__(env)
        self._model = native_copies(self._task.with_options(control="mode"), _SAMPLES * _LAYOUTS_AT_ONCE)
        self._model.reset(seed=[first_seed(Purpose.CALIBRATION) + each for each in range(_SAMPLES)] * _LAYOUTS_AT_ONCE)
        self._last: tuple[Floats, Floats] = np.zeros(0), np.zeros(0)

    @classmethod
    def _refusal(cls, scenario: CellFreeScenario) -> str | None:
        if scenario.has_target:
            return f"{cls.name} plans for users who always have data, so it needs traffic='full-buffer'."
        if not cls._is_fair and not scenario.has_link_powers:
            return f"{cls.name} sets the links' powers, and control={scenario.control} has no 'link_power'."
        return super()._refusal(scenario)

    def _shares(self, snr: Floats, has_data: Bools) -> Floats:
        """Only the rows whose gains have changed since the last call are solved."""
        snr, (last_snr, last_shares) = snr * has_data[:, :, None], self._last
        shares = np.empty((*snr.shape[:2], snr.shape[2] if self._scenario.has_link_powers else 1))
        changed = np.arange(len(snr))
        if last_snr.shape == snr.shape:
            shares[:], changed = last_shares, np.flatnonzero(np.any(snr != last_snr, axis=(1, 2)))
        for start in range(0, len(changed), _LAYOUTS_AT_ONCE):
            rows = changed[start : start + _LAYOUTS_AT_ONCE]
            shares[rows] = self._solve(snr[rows], has_data[rows])
        self._last = snr, shares
        return shares

    def _solve(self, snr: Floats, has_data: Bools) -> Floats:
        scenario, (layouts, users, _) = self._scenario, snr.shape
        gain = np.maximum(snr, 1e-30).swapaxes(1, 2) / scenario.transmit_mw
        channel, beams = sample_links(self._model, gain.repeat(_SAMPLES, axis=0), has_data.repeat(_SAMPLES, axis=0))
        ends = np.cumsum(scenario.station_antennas)[:-1]
        parts = np.split(beams, ends, axis=1)
        # Of each beam's power, the part that each station radiates. Shape (layouts, samples, K, U).
        split = np.stack([np.sum(np.abs(each) ** 2, axis=1) for each in parts], axis=1)
        split = split.reshape(layouts, _SAMPLES, -1, users)
        if not scenario.has_link_powers:
            heard = scenario.transmit_mw * np.abs(channel @ beams).reshape(layouts, _SAMPLES, users, users) ** 2
            return _fair_user_powers(heard, split, has_data)[:, :, None]
        heard = np.stack([own @ part for own, part in zip(np.split(channel, ends, axis=2), parts, strict=True)], axis=3)
        lengths = np.sqrt(np.maximum(split, 1e-60) / scenario.transmit_mw).swapaxes(2, 3)[:, :, None]
        heard = heard.reshape(layouts, _SAMPLES, users, users, -1) / lengths
        links = np.ascontiguousarray(heard.transpose(0, 3, 1, 2, 4), np.complex64)
        return _best_link_powers(links, split.mean(axis=1).swapaxes(1, 2), has_data, self._is_fair)


class MaxSumRate(MaxMinFairness):
    """The links' powers that make the sum of the users' mean rates as high as it can be. See `MaxMinFairness`.

    Args:
        env: a cell-free environment with full buffers, and "link_power" in its `control`.
    """

    name = "MaxSumRate"
    _is_fair = False


def _rates(heard: Floats) -> tuple[Floats, Floats, Floats]:
    """From the powers (layouts, samples, user, beam): the mean nats, and their sums with and without the user's own."""
    total = 1 + heard.sum(axis=3)
    others = np.maximum(total - np.diagonal(heard, axis1=2, axis2=3), 1)
    return np.log(total / others).mean(axis=1), total, others


def _fair_user_powers(heard: Floats, split: Floats, has_data: Bools) -> Floats:
    """The lowest rate is highest where all are equal. In every frame, the busiest station is at its limit."""
    powers: Floats = has_data.astype(np.float64)
    for _ in range(_STEPS):
        busiest = np.maximum((split @ powers[:, None, :, None]).max(axis=2, keepdims=True), 1e-300)
        nats = _rates(heard * powers[:, None, None] / busiest)[0]
        powers *= np.maximum(np.expm1(nats), 1e-9) ** -0.7
        powers /= np.maximum(powers.max(axis=1, keepdims=True), 1e-300)
    return powers


def _best_link_powers(links: NDArray[np.complex64], start: Floats, has_data: Bools, is_fair: bool) -> Floats:
    """Adam on the logarithms of the shares (layouts, U, K), for a weighted sum of the rates.

    `links` (layouts, beam, samples, user, K) are the amplitudes that are heard at a station's limit. For fairness, the
    weights move to the users whose rates are lowest.
    """
    layouts, users, samples, _, stations = links.shape
    links = links.reshape(layouts, users, samples * users, stations)
    shares = (start + 1e-12) * has_data[:, :, None]
    shares /= np.maximum(shares.sum(axis=1, keepdims=True).max(axis=2, keepdims=True), 1e-300)
    best, best_value = np.array(shares, np.float64), np.full(layouts, -np.inf)
    log_weights, (mean, square) = np.where(has_data, 0.0, -1e9), np.zeros((2, *shares.shape))
    for step in range(_STEPS):
        amplitudes = (links @ np.sqrt(shares).astype(np.complex64)[..., None]).reshape(layouts, users, samples, users)
        nats, total, others = _rates(np.moveaxis(amplitudes.real**2 + amplitudes.imag**2, 1, 3).astype(np.float64))
        value = np.where(has_data, nats, np.inf).min(axis=1) if is_fair else nats.sum(axis=1)
        best[value > best_value], best_value = shares[value > best_value], np.maximum(value, best_value)
        log_weights -= is_fair * _WEIGHT_STEP * nats
        weights = special.softmax(log_weights - is_fair * _SHARPNESS * nats, axis=1)[:, None, None]
        # How the weighted rates change with the power that each user hears of each beam.
        slopes = weights * (1 / total[:, None] - (1 - np.eye(users))[:, None] / others[:, None])
        pull = (slopes.astype(np.float32) * amplitudes.conj()).reshape(layouts, users, 1, -1)
        gradient = np.sqrt(shares) * (pull @ links)[:, :, 0].real
        is_full = shares.sum(axis=1, keepdims=True) > 1 - 1e-9
        gradient -= is_full * shares * np.maximum(gradient.sum(axis=1, keepdims=True), 0)
        mean += (1 - _MOMENTUM) * (gradient - mean)
        square += (gradient**2 - square) / min(step + 1, 10)
        shares = shares * np.exp(2 * _STEP_SIZE * (1 - step / _STEPS) * mean / (np.sqrt(square) + 1e-30))
        shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1)
    return best
