"""What the networks see in the cell-free family, and how they steer LookAhead."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmimo_agents.steering.network import Kind, Sight, Weights, factors, features_of
from dmimo_agents.training_range import cover_margin
from dmimo_baselines.cell_free import Constants, Night, Rule, Steering, fitted, slacks, variant_of
from dmimo_baselines.cell_free.tuning import most_quiet_activity
from dmimo_gym import Toolkit
from dmimo_gym.arrays import Floats32
from dmimo_gym.envs import native_copies
from dmimo_gym.scenario import Task, derived
from dmimo_gym.toolkit.kernels import Mode

_SLACKS = np.array([0, 1, 2, 3, 9, np.inf])  # A user shows the data that may wait at most these many frames.
_PATIENT_FRAMES = 10  # Users with a longer bound have a network of their own.
_HIGHEST_RATE, _WATTS = 7.0, 0.07  # The latter is the gain of a station's cost, in stations at full load.


class LookAheadSteerer:
    """It runs no trials. The networks take the place of the rule's care.

    In the quiet hours of a day they rest. Late data is too rare there to learn from, and those hours use little energy.
    """

    name = "LookAhead"

    def __init__(self, task: Task, rule: Weights) -> None:
        scenario, margin = task.cell_free, cover_margin(task.cell_free)
        by_day, at_night = (Constants(*each)._replace(cover_margin=margin) for each in rule["constants"].tolist())
        night = Night(float(rule["quiet_activity"][0]), at_night)
        self._kit, self._rule = Toolkit(task), Rule(native_copies(task, 1), by_day, night)
        self._antennas = np.array(scenario.station_antennas, np.float32)[:, None]
        self._demands = (1 / derived.loads_per_nat(scenario)).astype(np.float32)
        self._entries = (slacks(scenario)[0][:, None] <= _SLACKS[:, None]).sum(axis=2) - 1
        bounds, moves = np.maximum(derived.delay_frames(scenario), 1), derived.is_mobile(scenario)
        self._users = {"users": bounds <= _PATIENT_FRAMES, "patient_users": bounds > _PATIENT_FRAMES}
        speeds = np.array(scenario.speed_kmh or [0] * len(bounds))
        self._traits = np.log([bounds / 4, 1 + speeds, self._demands], dtype=np.float32).T
        self._sizes = np.log([margin, len(bounds) / 8], dtype=np.float32)
        # In the order of `Steering`: this frame's factors, the next one's and the cover's.
        frame = [0.6, 0.7, 1.2, 0.15, 0.7 * ("power" in scenario.control)]
        user = Kind(
            8,
            np.array([*frame, *frame, *np.multiply([1, 1, 0.7, 1], moves)], np.float32),
            traits=6,
        )
        station = [*[_WATTS * derived.full_load_w(scenario)] * 2, 0.4 * moves, 1.0 * moves]
        self.kinds = dict.fromkeys(self._users, user) | {"stations": Kind(4, np.array(station, np.float32))}

    @staticmethod
    def tuned_rule(task: Task) -> Weights:
        constants = fitted(variant_of(task.cell_free))
        return {
            "constants": np.array([constants, constants.at_night()], np.float64),
            "quiet_activity": np.array([most_quiet_activity(task)], np.float32),
        }

    def look(self, observations: Floats32) -> Sight:
        fields = self._kit.fields(observations)
        snr = np.expm1(fields["log_snr"], order="C")
        (rows, stations, users), signal = snr.shape, snr * self._antennas
        ready, awake = fields["mode"][..., Mode.READY], 1 - fields["mode"][..., Mode.DEEP_SLEEP]
        waking = (fields["waking"] > 0).astype(np.float32)
        cover, present = np.maximum(awake, waking), fields.get("present", np.ones((rows, users), np.float32))
        totals = np.stack([ready, awake, cover], axis=1) @ signal
        rates = np.minimum(np.log1p(totals), _HIGHEST_RATE).swapaxes(1, 2)
        # A station's share of a user's signal from the cover, or what that would be if it joined.
        shares = signal / (totals[:, 2:] + 1 + signal * (1 - cover[..., None]))
        own_shares = shares * cover[..., None]
        focus = (own_shares * own_shares).sum(axis=1)[..., None]
        due = fields["due"][:, np.arange(users)[:, None], self._entries] * self._demands[:, None]
        # The frames that it takes to send a frame's load, and three entries of the queue.
        work = np.concatenate([(present * self._demands)[..., None], due[..., 1::2]], axis=2) / (rates[..., 2:] + 0.5)
        stations_work = shares @ work
        neighbours_work = np.maximum(own_shares.swapaxes(1, 2) @ stations_work - focus * work, 0)
        mean_work = work.sum(axis=1, keepdims=True) / (cover.sum(axis=1)[:, None, None] + 1)
        shared = [np.sqrt(mean_work), fields.get("activity", np.ones((1, 1)))[:, None], self._sizes]
        best = np.minimum(np.log1p(signal.max(axis=1)), _HIGHEST_RATE)[..., None]
        by_user = [
            rates[..., ::2], rates[..., 2:] - rates[..., 1:2], best, focus, np.sqrt(due), fields["age"][..., None],
            np.sqrt(work[..., 3:]), np.sqrt(neighbours_work), *shared, self._traits,
        ]  # fmt: skip
        served = shares @ np.stack([present, present * rates[..., 2] / 4], axis=2)
        by_station = [np.stack([ready, awake, waking], axis=2), np.sqrt(stations_work), served, *shared]
        all_users = features_of(by_user, rows, users)
        features = {name: all_users[:, chosen] for name, chosen in self._users.items()}
        matters = {name: present[:, chosen] > 0 for name, chosen in self._users.items()}
        return Sight(
            features | {"stations": features_of(by_station, rows, stations)},
            matters | {"stations": (cover > 0) | (served[..., 0] > 1)},
            lambda outputs: self._act(snr, fields, outputs),
        )

    def _act(self, snr: Floats32, fields: dict[str, Floats32], outputs: dict[str, Floats32]) -> NDArray[Any]:
        (rows, _, users), stations = snr.shape, outputs["stations"]
        by_user = np.empty((rows, users, len(self.kinds["users"].gains)), np.float32)
        for name, chosen in self._users.items():
            by_user[:, chosen] = outputs[name]
        steering = Steering(
            users=factors(by_user[..., :-4]).reshape(rows, users, 2, -1),
            stations=np.ascontiguousarray(stations[..., :2]),
            needs=factors(by_user[..., -4:]),
            members=factors(stations[..., 2]),
            standby=factors(stations[..., 3].mean(axis=1)),
        )
        return self._rule.steered(snr, fields, steering)
