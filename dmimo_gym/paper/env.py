"""The paper's environments, and the simulator behind them. `PaperSimulator.frame` shows one step."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmimo_gym.arrays import Bools, Complexes, Ints
from dmimo_gym.compiled.lanes import LaneArray, blocks_for, by_copy
from dmimo_gym.core.calls import AnyOutcome, Calls
from dmimo_gym.core.env import NativeVectorEnv, SimulatedEnv, SingleEnv
from dmimo_gym.core.queues import Traffic
from dmimo_gym.core.simulator import Simulator, check_memory, count_frames
from dmimo_gym.core.task import Task
from dmimo_gym.paper import state
from dmimo_gym.paper.channels import Replay, advance_channels, advance_clarke_channels
from dmimo_gym.paper.ranking import measure_frames, user_priority
from dmimo_gym.paper.rates import serve_frames
from dmimo_gym.paper.reward import give_rewards
from dmimo_gym.paper.scenario import Scenario
from dmimo_gym.paper.spaces import Decoder, PaperObserver, action_space, observation_layout
from dmimo_gym.paper.state import Control, PaperOutcome, bytes_per_block


class PaperSimulator(Simulator):
    def __init__(self, task: Task, copies: int, threads: int = 1, priority: Sequence[int] | None = None) -> None:
        scenario = task.scenario_as(Scenario)
        stations, users = scenario.station_count, scenario.user_count
        rows, columns = sum(scenario.user_antennas), sum(scenario.station_antennas)
        sizes = f"{stations} stations ({columns} antennas) and {users} users ({rows} antennas)"
        check_memory(task, copies, state.bytes_per_copy(scenario), sizes)
        self._observer = PaperObserver(task)
        super().__init__(copies, Traffic(scenario, copies, rows * columns), self._observer.size, threads)
        self.network = state.build_network(scenario, task.multi_user)._replace(is_lone=copies == 1)
        self.network.priority[:] = priority or user_priority(scenario)
        self.frames = state.build_frames(scenario, copies)._replace(key=self.key, number=self.number)
        self.control: Control = state.build_control(scenario, copies)
        self.process = state.build_channel_process(scenario, copies)
        self.clarke = state.build_clarke_fading(scenario, copies)
        self.replay = None if scenario.channels is None else Replay(scenario.channels, scenario.noise_power, copies)
        self.scratches = [state.build_scratch(scenario, task.multi_user) for _ in self.parts]
        self.variant = tuple(part is None for part in self.scratches[0].algebra)  # It decides the kernels' types.
        self._sizes, self._delay_weight = (copies, stations, users), scenario.resolved_delay_weight

    def frame(self, calls: Calls) -> None:
        """One step. `spaces.Decoder` has already put the action into `self.control`."""
        if calls.outcome is not None:  # A reset only makes the first frame ready.
            self._serve_users(calls, calls.outcome)  # rates.py: duties and shares → rates → queues
            self.traffic.count_packets(calls, calls.outcome)  # core/packets.py, unless arrivals are constant
            self._give_rewards(calls, calls.outcome)  # reward.py
        calls.kernel(count_frames, self.number, calls.moves)
        self._advance_channels(calls)  # channels.py: only those with memory
        self.traffic.bring_data(calls, self.key, self.number)  # core/queues.py
        self._rank_stations(calls)  # ranking.py: fading → ranking → the rates of the top L stations
        self.observe(calls)  # spaces.py

    def _serve_users(self, calls: Calls, outcome: PaperOutcome) -> None:
        radio, traffic = (self.network, self.frames, self.scratches[calls.part]), self.traffic
        serve = serve_frames(self.variant)
        served = PaperOutcome._make(outcome[: len(PaperOutcome._fields)]) if traffic.has_packets else outcome
        calls.kernel(serve, *radio, self.control, traffic.queues, traffic.packets, calls.moves, served)

    def _give_rewards(self, calls: Calls, outcome: PaperOutcome) -> None:
        queues = self.traffic.queues
        delays = (queues.age, queues.bound, queues.qos_exponent)
        calls.kernel(give_rewards, calls.moves, outcome.usage, *delays, self._delay_weight, outcome.reward)

    def _advance_channels(self, calls: Calls) -> None:
        if self.replay is not None:
            calls.python(self.replay.advance, *calls.blocks, self.frames, calls.moves)
        elif self.process is not None:
            channels = (self.network, self.frames, self.process)
            if self.clarke is None:
                calls.kernel(advance_channels, *channels, calls.moves)
            else:
                weights = self.scratches[calls.part].weights
                calls.kernel(advance_clarke_channels, *channels, self.clarke, weights, calls.moves)

    def _rank_stations(self, calls: Calls) -> None:
        calls.kernel(measure_frames(self.variant), self.network, self.frames, self.scratches[calls.part])

    def observe(self, calls: Calls) -> None:
        self._observer.write(calls, self.network, self.frames, self.traffic)

    def new_outcome(self) -> AnyOutcome:
        return state.build_outcome(*self._sizes, self.traffic.has_packets)

    def play(self, positions: Ints) -> None:
        """Show each copy the given frame of the recording."""
        assert self.replay is not None
        self.replay.position[:] = positions
        self.replay.load(0, len(self.key), self.frames)
        measure_frames(self.variant)(0, len(self.key), self.network, self.frames, self.scratches[0])

    def channels(self, most: int | None = None) -> Complexes:
        """H of the first `most` copies, or of all, shape (copies, N, T)."""
        copies = min(most or self.copies, self.copies)
        return by_copy(self.frames.channel[: blocks_for(copies)], copies)

    def orders(self) -> Ints:
        """The station at each rank, shape (copies, K)."""
        return by_copy(self.frames.order, self.copies).astype(np.int64)

    def __setstate__(self, stored: dict[str, Any]) -> None:
        super().__setstate__(stored)
        self.frames = self.frames._replace(key=self.key, number=self.number)


class _PaperEnv(SimulatedEnv):
    _simulator: PaperSimulator
    _simulator_class, _decoder_class = PaperSimulator, Decoder
    _action_space_of, _observation_layout_of = staticmethod(action_space), staticmethod(observation_layout)
    _bytes_per_block = staticmethod(bytes_per_block)

    def _masks(self) -> Bools:
        """Every choice differs from the others, whatever the state."""
        space: Any = self._task.action_space
        return np.ones((self._simulator.copies, space.n), np.bool_)

    def _keep_for_pictures(self) -> LaneArray:
        return self._simulator.frames.channel.copy()

    def _draw(self, kept: LaneArray, outcome: PaperOutcome, copy: int) -> NDArray[np.uint8]:
        from dmimo_gym.paper import picture  # Matplotlib is slow to import.

        scenario, simulator = self._task.scenario_as(Scenario), self._simulator
        return picture.draw_frame(
            scenario, picture.take_snapshot(scenario, simulator.process, simulator.control, kept, outcome, copy)
        )


class DistributedMimoEnv(_PaperEnv, SingleEnv):
    """Choose in every frame which stations transmit, so that few are on and data is almost never late.

    - Observation: the backlogs, and the top-ranked stations' rates in this frame.
    - Action: each station's duty; with several users, also the access method and their shares.
    - Reward: -(usage + delay_weight x the users' risks of being late).
    - Episodes start with empty queues and never terminate.

    docs/environments.md has the details.

        env = gym.make("DMIMO-SingleUser-v0", load_kbps=800)
        observation, info = env.reset(seed=0)
        observation, reward, terminated, truncated, info = env.step(env.action_space.sample())
    """

    @property
    def order(self) -> Ints:
        """The station at each rank of the next frame's ranking, which is the order of observations and actions."""
        order: Ints = self._live("order").orders()[0]
        return order


class DistributedMimoVectorEnv(_PaperEnv, NativeVectorEnv):
    """Many copies of `DistributedMimoEnv` in one compiled loop. `gym.make_vec` makes it."""

    @property
    def order(self) -> Ints:
        """The station at each rank of each copy's ranking, shape (num_envs, stations)."""
        orders: Ints = self._live("order").orders()
        return orders
