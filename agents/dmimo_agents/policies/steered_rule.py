"""Small networks that steer a rule: they set its costs for each frame, and the rule's own search then decides."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from dmimo_agents.policies.agent import Agent
from dmimo_agents.policies.training_range import active_set_margin, require_usual_problem
from dmimo_agents.tensor_file import STEERING_VERSION, agent_bytes, part_of
from dmimo_baselines.cell_free.look_ahead.constants import Constants, Steering, fitted, variant_of
from dmimo_baselines.cell_free.look_ahead.policy import Night, Rule
from dmimo_baselines.cell_free.queue_aware import slacks
from dmimo_baselines.cell_free.tuning import most_quiet_activity
from dmimo_baselines.paper.baseline import read_channel_state
from dmimo_baselines.paper.queue_aware.drift_plus_penalty import DriftPlusPenalty, Factors, Tuning
from dmimo_baselines.paper.queue_aware.policy import RankedQueueAware
from dmimo_gym import Toolkit
from dmimo_gym.arrays import Bools, Floats32
from dmimo_gym.cell_free.scenario import CellFreeScenario
from dmimo_gym.cell_free.state import Mode
from dmimo_gym.core.task import Task
from dmimo_gym.evaluation.copies import native_copies
from dmimo_gym.paper.scenario import Scenario

Weights = Mapping[str, NDArray[Any]]
_LARGEST_LOG_FACTOR = 6.0
_SLACKS = np.array([0, 1, 2, 3, 9, np.inf])  # A user shows the data that may wait at most these many frames.
_PATIENT_FRAMES = 10  # Users with a longer bound have a network of their own.
_HIGHEST_RATE, _WATTS = 7.0, 0.07  # The latter is the gain of a station's cost, in stations at full load.
# An agent keeps its rule's constants among its weights, so that a later fit or tuning does not change it.
RULE = "rule."


# The networks, and what they need of the rule that they steer.
#
# Each kind of node, such as a user or a station, has one network. All nodes of a kind share it, so it fits any size.


class NodeKind(NamedTuple):
    hidden: int
    gains: Floats32  # On its outputs, so that each matters about as much. That of one that does not apply is 0.
    traits: int = 1  # So many of its last features stay the same in every frame.


class NodeInputs(NamedTuple):
    """Of a batch of observations. The dictionaries have an entry for each kind of node."""

    features: dict[str, Floats32]  # (rows, nodes, features), of which the last is 1
    matters: dict[str, Bools]  # (rows, nodes) not for an empty slot, say
    act: Callable[[dict[str, Floats32]], NDArray[Any]]  # From the outputs (rows, nodes, outputs) to the actions.


class Steerer(Protocol):
    """One rule in one scenario. Changing what it sees or does changes what stored weights mean."""

    kinds: dict[str, NodeKind]

    def look(self, observations: Floats32) -> NodeInputs: ...


def steered_actions(steerer: Steerer, weights: Weights, observations: Floats32) -> NDArray[Any]:
    """`KIND.first` gives the outputs and the hidden units, and `KIND.second` adds the latter to the former.

    The weights may have a first axis, with a network for each row.
    """
    inputs, outputs = steerer.look(observations), {}
    for name, (_, gains, _) in steerer.kinds.items():
        first = inputs.features[name] @ weights[f"{name}.first"]
        hidden = np.maximum(first[..., len(gains) :], 0)
        outputs[name] = (first[..., : len(gains)] + hidden @ weights[f"{name}.second"]) * gains
    return inputs.act(outputs)


def factors(outputs: Floats32) -> Floats32:
    return np.exp(np.clip(outputs, -_LARGEST_LOG_FACTOR, _LARGEST_LOG_FACTOR), order="C")


def features_of(parts: list[Any], rows: int, nodes: int) -> Floats32:
    whole = (np.broadcast_to(part, (rows, nodes, part.shape[-1])) for part in [*parts, np.ones(1, np.float32)])
    return np.concatenate(list(whole), axis=2, dtype=np.float32)


class LookAheadSteerer:
    """It runs no trials. The networks take the place of the rule's safety margin.

    In the quiet hours of a day they rest. Late data is too rare there to learn from, and those hours use little energy.
    """

    name = "LookAhead"

    def __init__(self, task: Task, rule: Weights) -> None:
        require_usual_problem(task, "A steered rule")
        scenario, margin = task.scenario_as(CellFreeScenario), active_set_margin(task.scenario_as(CellFreeScenario))
        by_day, at_night = (Constants(*each)._replace(active_set_margin=margin) for each in rule["constants"].tolist())
        night = Night(float(rule["quiet_activity"][0]), at_night)
        self._kit, self._rule = Toolkit(task), Rule(native_copies(task, 1), by_day, night)
        self._antennas = np.array(scenario.station_antennas, np.float32)[:, None]
        self._demands = (1 / scenario.loads_per_nat).astype(np.float32)
        self._entries = (slacks(scenario)[0][:, None] <= _SLACKS[:, None]).sum(axis=2) - 1
        bounds, moves = np.maximum(scenario.delay_frames, 1), scenario.is_mobile
        self._users = {"users": bounds <= _PATIENT_FRAMES, "patient_users": bounds > _PATIENT_FRAMES}
        speeds = np.array(scenario.speed_kmh or [0] * len(bounds))
        self._traits = np.log([bounds / 4, 1 + speeds, self._demands], dtype=np.float32).T
        self._sizes = np.log([margin, len(bounds) / 8], dtype=np.float32)
        # In the order of `Steering`: this frame's factors, the next one's and the active set's.
        frame = [0.6, 0.7, 1.2, 0.15, 0.7 if "power" in scenario.control else 0.0]
        user = NodeKind(
            8,
            np.array([*frame, *frame, *((1, 1, 0.7, 1) if moves else (0, 0, 0, 0))], np.float32),
            traits=6,
        )
        station = [*[_WATTS * scenario.full_load_w] * 2, *((0.4, 1.0) if moves else (0.0, 0.0))]
        self.kinds = dict.fromkeys(self._users, user) | {"stations": NodeKind(4, np.array(station, np.float32))}

    @staticmethod
    def tuned_rule(task: Task) -> Weights:
        constants = fitted(variant_of(task.scenario_as(CellFreeScenario)))
        return {
            "constants": np.array([constants, constants.at_night()], np.float64),
            "quiet_activity": np.array([most_quiet_activity(task)], np.float32),
        }

    def look(self, observations: Floats32) -> NodeInputs:
        fields = self._kit.fields(observations)
        snr = np.expm1(fields["log_snr"], order="C")
        (rows, stations, users), signal = snr.shape, snr * self._antennas
        ready, awake = fields["mode"][..., Mode.READY], 1 - fields["mode"][..., Mode.DEEP_SLEEP]
        waking = (fields["waking"] > 0).astype(np.float32)
        active_set, present = np.maximum(awake, waking), fields.get("present", np.ones((rows, users), np.float32))
        totals = np.stack([ready, awake, active_set], axis=1) @ signal
        rates = np.minimum(np.log1p(totals), _HIGHEST_RATE).swapaxes(1, 2)
        # A station's share of a user's signal from the active set, or what that would be if it joined.
        shares = signal / (totals[:, 2:] + 1 + signal * (1 - active_set[..., None]))
        own_shares = shares * active_set[..., None]
        focus = (own_shares * own_shares).sum(axis=1)[..., None]
        due = fields["due"][:, np.arange(users)[:, None], self._entries] * self._demands[:, None]
        # The frames that it takes to send a frame's load, and three entries of the queue.
        work = np.concatenate([(present * self._demands)[..., None], due[..., 1::2]], axis=2) / (rates[..., 2:] + 0.5)
        stations_work = shares @ work
        neighbours_work = np.maximum(own_shares.swapaxes(1, 2) @ stations_work - focus * work, 0)
        mean_work = work.sum(axis=1, keepdims=True) / (active_set.sum(axis=1)[:, None, None] + 1)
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
        return NodeInputs(
            features | {"stations": features_of(by_station, rows, stations)},
            matters | {"stations": (active_set > 0) | (served[..., 0] > 1)},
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


class QueueAwareSteerer:
    """The rule's tuning holds for one scenario, and so does the network, which knows the users apart."""

    name = "QueueAware"

    def __init__(self, task: Task, rule: Weights) -> None:
        scenario, has_packets = task.scenario_as(Scenario), task.scenario_as(Scenario).has_packets
        self._kit, self._rule = Toolkit(task), DriftPlusPenalty(scenario, Tuning(**rule))
        self._counts = [0, min(1, scenario.station_count - 1), -1]  # It sees the top station, the top two, and all.
        self._streams = np.eye(scenario.user_count, dtype=np.float32).repeat(scenario.user_antennas, axis=0)
        gains = np.array([0.5 if has_packets else 0.25, 1.0, 0.06, 0.6], np.float32)
        self.kinds = {"users": NodeKind(8, gains, traits=scenario.user_count + 1)}

    @staticmethod
    def tuned_rule(task: Task) -> Weights:
        if not task.multi_user:
            raise ValueError("With one user, QueueAware leaves next to nothing to steer. Use policy='MlpPolicy'.")
        if (tuning := RankedQueueAware(native_copies(task, 1)).drift_tuning()) is None:
            raise ValueError("This close to capacity, QueueAware has no costs to steer. Use policy='MlpPolicy'.")
        return {name: np.ascontiguousarray(each) for name, each in tuning._asdict().items()}

    def look(self, observations: Floats32) -> NodeInputs:
        fields = self._kit.fields(observations)
        csi, (rows, users) = read_channel_state(fields, "tdma_rate"), fields["backlog"].shape
        alone = np.log(csi.rate[:, self._counts] + 0.05).swapaxes(1, 2)
        together = (fields["log_eigenvalue"][:, self._counts] @ self._streams).swapaxes(1, 2)
        if "due" in fields:
            waiting = fields["due"][..., -1:]
            queue = [np.sqrt(fields["due"]), waiting, fields["age"][..., None]]
        else:
            waiting = 5 * fields["backlog"][..., None] + 1
            queue = [waiting, np.sqrt(waiting), waiting * waiting]
        shown = np.concatenate([waiting, alone[..., ::2], together[..., :1]], axis=2)
        others = shown.sum(axis=1, keepdims=True) - shown

        def act(outputs: dict[str, Floats32]) -> NDArray[Any]:
            steering = Factors._make(np.moveaxis(factors(outputs["users"]), 2, 0))
            return self._kit.action(*self._rule.serve(csi, fields, steering))

        features = features_of([alone, together, *queue, others, np.eye(users)], rows, users)
        return NodeInputs({"users": features}, {"users": np.ones((rows, users), np.bool_)}, act)


def steerer_class(task: Task) -> type[LookAheadSteerer | QueueAwareSteerer]:
    return LookAheadSteerer if task.is_cell_free else QueueAwareSteerer


def steerer_for(task: Task, weights: Weights) -> LookAheadSteerer | QueueAwareSteerer:
    return steerer_class(task)(task, part_of(weights, RULE))


class SteeredAgent(Agent):
    """Small networks that set a rule's costs in every frame. It runs without torch."""

    def __init__(self, task: Task, weights: Weights, training: dict[str, Any]) -> None:
        super().__init__(task, weights, training)
        self._steerer = steerer_for(task, weights)
        for name, (hidden, gains, _) in self._steerer.kinds.items():
            first, second = (weights[f"{name}.{layer}"].shape for layer in ("first", "second"))
            if (first[1:], second) != ((len(gains) + hidden,), (hidden, len(gains))):
                raise ValueError("its layers are not those of a steered rule")
        self.builds_on = self._steerer.name

    @property
    def num_timesteps(self) -> int:
        return int(self._training.get("steps", 0))

    def _for_task(self, task: Task) -> "SteeredAgent":
        """Only one for the cell-free family fits other sizes."""
        return (
            SteeredAgent(task, self._weights, self._training) if task.is_cell_free == self._task.is_cell_free else self
        )

    def __repr__(self) -> str:
        return f"<Agent for {self.env_id} that steers {self.builds_on}: {self.num_timesteps:,} frames of training>"

    def _act(self, observations: Floats32, deterministic: bool) -> NDArray[Any]:
        return steered_actions(self._steerer, self._weights, observations)

    def save(self, path: str | os.PathLike[str]) -> None:
        """As an exported agent, which `pretrained` and the commands open. Its name should end in .safetensors."""
        Path(path).write_bytes(agent_bytes(self._task, self._weights, self._training, STEERING_VERSION))
