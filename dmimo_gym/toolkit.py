"""The public toolkit."""

import threading
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dmimo_gym.arrays import Floats
from dmimo_gym.cell_free.expected_rates import expected_kbps
from dmimo_gym.cell_free.scenario import CellFreeScenario
from dmimo_gym.cell_free.spaces import to_actions
from dmimo_gym.core.task import Task, task_of
from dmimo_gym.evaluation.policies import SharedAction
from dmimo_gym.paper.rates import RateCalculator
from dmimo_gym.paper.scenario import Scenario
from dmimo_gym.paper.spaces import box_actions, to_choices, to_control

__path__: list[str] = []  # It was a package, and `old_names` answers for the modules that pickles name.


class Toolkit:
    """What it takes to write a policy: read an observation, work out rates, and build an action.

    Below, n is the size of a batch. There are K stations with T antennas in all, and U users with N.

        kit = Toolkit(env)

        def two_stations(observations):
            backlog = kit.fields(observations)["backlog"]            # (n, U)
            count = np.where(backlog.max(axis=1) > 0.2, 2, 1)        # (n,)
            return kit.action(stations=np.arange(K) < count[:, None])

    Args:
        env: any dmimo-gym environment, however wrapped. The toolkit works with the observations and actions
            of the environment inside the wrappers, and never reads its state.
    """

    def __init__(self, env: Any) -> None:
        self._task = task = env if isinstance(env, Task) else task_of(env)
        self._slices, self._shapes, _, _ = task.observation_layout
        self._size = max(field.stop for field in self._slices.values())
        self._counts = (task.scenario.station_count, task.scenario.user_count)
        self._per_thread = threading.local()

    def fields(self, observations: ArrayLike) -> dict[str, NDArray[Any]]:
        """Each field of the observations by name, in its own shape, with the batch first.

        With `observation="channel"`, the field "channel" is the complex H, of shape (n, N, T). One observation
        gives fields without the batch's axis.
        """
        array = np.asarray(observations)
        if array.ndim == 0 or array.shape[-1] != self._size:
            raise ValueError(
                f"{self._task.env_id} has observations of shape ({self._size},) or (n, {self._size}), and these have "
                f"{array.shape}. Make the Toolkit from the environment that the policy runs on."
            )
        fields = {
            name: array[..., part].reshape(*array.shape[:-1], *self._shapes[name])
            for name, part in self._slices.items()
        }
        if "channel_real" in fields:
            fields["channel"] = fields["channel_real"].astype(np.complex128)
            fields["channel"].imag = fields["channel_imag"]
        return fields

    def rates_kbps(
        self, channel: ArrayLike, stations: ArrayLike, access: ArrayLike = "bd", shares: ArrayLike | None = None
    ) -> Floats:
        """The rate of each user, shape (n, U), as a step with this choice would give it.

        Args:
            channel: complex H, shape (n, N, T) or (N, T).
            stations: booleans or duties, shape (n, K) or (K,), in the order of the channel's stations.
            access: "bd" for block diagonalisation, "tdma", or one boolean a row that is true for "bd".
            shares: the users' shares of the power or the time, shape (n, U) or (U,). They are equal by default.

        An argument without the batch's axis holds for every row. If none has it, the result has shape (U,).
        """
        scenario, matrices = self._task.require(Scenario, "Toolkit.rates_kbps"), np.asarray(channel)
        shape = (sum(scenario.user_antennas), sum(scenario.station_antennas))
        if matrices.ndim not in (2, 3) or matrices.shape[-2:] != shape or matrices.dtype.kind not in "cfiu":
            raise ValueError(
                f"channel must be complex, of shape {shape} or (n, {shape[0]}, {shape[1]}), not {matrices.shape}."
            )
        if (
            self._task.observation == "channel"
            and len(set(scenario.station_antennas)) > 1
            and scenario.resolved_ranking != "none"
        ):
            raise ValueError(
                "The stations differ in their antennas, so a ranked channel does not show whose columns are whose. "
                "Make the environment with ranking='none'."
            )
        control, is_batch = to_control(
            self._counts, stations, access, shares, len(matrices) if matrices.ndim == 3 else None
        )
        if matrices.ndim == 2:
            matrices = np.broadcast_to(matrices, (len(control.duty), *shape))
        matrices = np.require(matrices, np.complex128, ["C", "W", "A", "E"])
        if not np.isfinite(matrices.sum()):
            raise ValueError("channel holds NaN or infinity.")
        if not hasattr(self._per_thread, "calculator"):
            self._per_thread.calculator = RateCalculator(scenario)
        rates: Floats = self._per_thread.calculator.rates_kbps(matrices, control)
        return rates if is_batch else rates[0]

    def expected_rates_kbps(self, observations: ArrayLike, stations: ArrayLike, users: ArrayLike) -> Floats:
        """Cell-free: about the mean rate of each user, shape (n, U), from the mean gains alone.

        It is an approximation for the default precoder and power rule, and warns on a model that has others.

        Args:
            observations: shape (n, size) or (size,).
            stations: booleans for those that transmit, shape (n, K) or (K,).
            users: booleans for those who are served, shape (n, U) or (U,). The others get 0.
        """
        self._task.require(CellFreeScenario, "Toolkit.expected_rates_kbps")
        return expected_kbps(
            self._task.scenario_as(CellFreeScenario), self.fields(observations)["log_snr"], stations, users
        )

    def action(
        self,
        stations: ArrayLike | None = None,
        access: ArrayLike = "bd",
        shares: ArrayLike | None = None,
        *,
        mode: ArrayLike | None = None,
        power: ArrayLike | None = None,
        cluster: ArrayLike | None = None,
        link_power: ArrayLike | None = None,
        own_action: ArrayLike | None = None,
    ) -> NDArray[Any]:
        """The actions for a decision.

        If no argument has the batch's axis, the result is one action. A single environment takes it, and a policy
        may return it for a whole batch.

        Args:
            stations: in the paper's environments, this and the next two are those of `rates_kbps`. The stations are
                in the observation's order.
            mode: cell-free, (n, K) from 0 to 3. If it is left out, every station is asked to transmit.
            power: cell-free, (n, U) from 0 to 1. If it is left out, all are 1.
            cluster: cell-free, (n, U, K) booleans. If it is left out, every station may serve every user.
            link_power: cell-free, (n, U, K) from 0 to 1. If it is left out, each station's users share it equally.
            own_action: cell-free, (n, m) from -1 to 1. If it is left out, all are 0.
        """
        given = {"mode": mode, "power": power, "cluster": cluster, "link_power": link_power, "own_action": own_action}
        parts = {name: each for name, each in given.items() if each is not None}
        if parts or stations is None:
            self._task.require(CellFreeScenario, "Toolkit.action without stations, or with mode, power or cluster,")
        if stations is None and shares is None:
            actions, is_batch = to_actions(self._task.scenario_as(CellFreeScenario), parts)
        else:
            actions, is_batch = self._paper_actions(stations, access, shares)
        return actions if is_batch else actions[0, ...].view(SharedAction)

    def _paper_actions(self, stations: Any, access: Any, shares: Any) -> tuple[NDArray[Any], bool]:
        self._task.require(Scenario, "Toolkit.action with stations or shares, in place of mode=, power= or cluster=,")
        control, is_batch = to_control(self._counts, stations, access, shares)
        actions: NDArray[Any]
        if self._task.discrete:
            actions = to_choices(control, self._task.multi_user)
        elif self._task.multi_user:
            actions = box_actions(control.duty, control.diagonalise[:, 0], control.share)
        else:
            actions = box_actions(control.duty)
        return actions, is_batch

    def __repr__(self) -> str:
        shapes = ", ".join(f"{name} {shape}" for name, shape in self._shapes.items())
        return f"<Toolkit for {self._task.env_id}: {shapes}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return Toolkit, (self._task,)
