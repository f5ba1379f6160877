"""What the network sees in the paper's tasks with several users, and how it steers QueueAware."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmimo_agents.steering.network import Kind, Sight, Weights, factors, features_of
from dmimo_baselines.channel_state import read_channel_state
from dmimo_baselines.queue_aware.drift_plus_penalty.rule import DriftPlusPenalty, Factors, Tuning
from dmimo_baselines.queue_aware.ranked import RankedQueueAware
from dmimo_gym import Toolkit
from dmimo_gym.arrays import Floats32
from dmimo_gym.envs import native_copies
from dmimo_gym.scenario import Task, derived


class QueueAwareSteerer:
    """The rule's tuning holds for one scenario, and so does the network, which knows the users apart."""

    name = "QueueAware"

    def __init__(self, task: Task, rule: Weights) -> None:
        scenario, has_packets = task.paper, derived.has_packets(task.paper)
        self._kit, self._rule = Toolkit(task), DriftPlusPenalty(scenario, Tuning(**rule))
        self._counts = [0, min(1, len(scenario.stations) - 1), -1]  # It sees the top station, the top two, and all.
        self._streams = np.eye(len(scenario.users), dtype=np.float32).repeat(scenario.user_antennas, axis=0)
        gains = np.array([0.5 if has_packets else 0.25, 1.0, 0.06, 0.6], np.float32)
        self.kinds = {"users": Kind(8, gains, traits=len(scenario.users) + 1)}

    @staticmethod
    def tuned_rule(task: Task) -> Weights:
        if not task.multi_user:
            raise ValueError("With one user, QueueAware leaves next to nothing to steer. Use policy='MlpPolicy'.")
        if (tuning := RankedQueueAware(native_copies(task, 1)).drift_tuning()) is None:
            raise ValueError("This close to capacity, QueueAware has no costs to steer. Use policy='MlpPolicy'.")
        return {name: np.ascontiguousarray(each) for name, each in tuning._asdict().items()}

    def look(self, observations: Floats32) -> Sight:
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
        return Sight({"users": features}, {"users": np.ones((rows, users), np.bool_)}, act)
