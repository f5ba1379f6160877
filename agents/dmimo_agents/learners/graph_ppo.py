"""PPO with a graph network, which learns the cell-free tasks from nothing. docs/graph-ppo.md explains each part.

    dmimo benchmark graph_ppo --tasks cell-free --out study

Below, n is the size of a batch, and there are K stations and U users. Data is in nats/s/Hz for one frame.
"""

import math
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from dmimo_gym import CellFreeScenario, Toolkit, wrappers

DEEP, READY, WAKING, LOG_ANTENNAS = 0, 2, 3, 4  # Features of a station, as docs/libraries.md lists them.
PRESENT, HAS_DATA, DUE_NOW, WAITING, AWAKE_RATE = 0, 1, 3, 10, 11  # And of a user.
DEEP_SLEEP, LIGHT_SLEEP, STAY_READY, TRANSMIT = range(4)  # The modes of an action.
MASKED = -1e4  # The logit of a choice that has no effect.
LEAST_RATE = 0.05
GRID = np.linspace(0.1, 0.9, 4, dtype=np.float32)  # Along each side of the area, where a new user might come.


@dataclass(frozen=True)
class Settings:
    copies: int = 256  # One frame of each is a minibatch.
    steps: int = 16  # Of each copy, between two updates.
    gamma: float = 0.96
    gae_lambda: float = 0.8
    last_risk_lambda: float = 0.3  # The risks' λ falls to it in the middle third, once their critic can be trusted.
    clip_range: float = 0.2
    learning_rate: float = 2e-3  # It falls to zero, and so do the two entropy bonuses.
    mode_entropy: float = 0.03  # Also for the powers.
    pointer_entropy: float = 0.05
    precondition: bool = True  # Without it, the optimiser is Adam.
    width: int = 32
    rounds: int = 1  # Of messages between stations and users.
    expected_rates: bool = True
    power_shares: tuple[float, ...] = (0.0, 0.3, 1.0)  # Of a user, beside the others. The first leaves it out.
    power_levels: tuple[float, ...] = (0.04, 0.12, 0.35, 1.0)  # Of the user with the highest share.
    aim: float = 0.4  # The share of the target that the penalty's weights aim at.
    first_weight_limit: float = 4.0
    limit_doublings: float = 5.25  # Over the first half of the training.
    last_weight_limit: float = 4096.0  # In the second half. The city's few users at night need thousands.
    service_bonus: float = 0.15
    early_bonus: float = 0.6  # This bonus and this cost fade over the early frames.
    early_holding_cost: float = 0.2
    early_frames: int = 300_000
    weigh_by_noise: bool = True
    noise_limit: float = 10.0  # Of the noise's target, over the noise that the network expected.
    outlier_limit: float = 4.0  # Of a copy's advantages, over the median copy's.
    longest_violation: int = 40  # In frames. A copy that is stuck for longer starts anew.


class Graph(NamedTuple):
    stations: Tensor  # (n, K, features)
    users: Tensor  # (n, U, features)
    links: Tensor  # (n, K, U, 3)


class Choice(NamedTuple):
    pointer: Tensor  # (n, 1) the station that enters or leaves deep sleep, or K for none
    modes: Tensor  # (n, K) 0 for light sleep, 1 for ready and 2 to transmit
    shares: Tensor  # (n, U) into `Settings.power_shares`. It has no columns without the power action.
    level: Tensor  # (n, 1) into `Settings.power_levels`, and likewise


class Heads(NamedTuple):
    """Each has the shape (n, heads). The last two are 0 where a head has no effect."""

    chosen: Tensor
    log_probs: Tensor
    entropies: Tensor


class Output(NamedTuple):
    choice: Choice
    log_probs: Tensor  # (n, heads) with the pointer first
    entropies: Tensor  # (n, heads)
    value: Tensor  # (n,) of the reward without the penalty
    risks: Tensor  # (n, U) each user's discounted violations
    noise: Tensor  # (n,) the variance of the advantage


class Round(nn.Module):
    """Users hear the stations, and then the stations hear the users. Each feature of a link weighs its own message."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.up, self.down = nn.Linear(3 * width, width, bias=False), nn.Linear(width, 3 * width, bias=False)
        self.user, self.station = nn.Linear(width, width, bias=False), nn.Linear(width, width, bias=False)
        self.all_users, self.all_stations = nn.Linear(width, width), nn.Linear(width, width)

    def forward(self, stations: Tensor, users: Tensor, links: Tensor) -> tuple[Tensor, Tensor]:
        n, count, width = users.shape
        heard = self.up((links.mT @ stations).view(n, count, 3 * width))
        users = users + (heard + self.user(users) + self.all_users(users.mean(1, keepdim=True))).relu()
        heard = links @ self.down(users).view(n, 3 * count, width)
        heard = heard + self.all_stations(stations.mean(1, keepdim=True))
        return stations + (heard + self.station(stations)).relu(), users


def head(width: int, outputs: int) -> nn.Sequential:
    last = nn.Linear(width, outputs)
    last.weight.data *= 0.05
    last.bias.data.zero_()
    return nn.Sequential(nn.Linear(width, width), nn.ReLU(), last)


class Network(nn.Module):
    """The actor and the critics. No weight depends on K or U."""

    def __init__(self, settings: Settings, sets_powers: bool) -> None:
        super().__init__()
        self.settings, self.sets_powers, width = settings, sets_powers, settings.width
        self.read_station, self.read_user = nn.Linear(9, width), nn.Linear(41 if settings.expected_rates else 28, width)
        self.rounds = nn.ModuleList(Round(width) for _ in range(settings.rounds))
        self.station_head, self.user_head = head(width, 5), head(width, 3)
        if sets_powers:
            self.read_service, self.rivals = nn.Linear(width + 6, width), nn.Linear(width, width, bias=False)
            self.power_head = head(width, len(settings.power_shares) + len(settings.power_levels))

    def forward(self, graph: Graph, given: Choice | None = None, greedy: bool = False) -> Output:
        """Make a choice, or judge the `given` one."""
        stations, users = self.read_station(graph.stations).relu(), self.read_user(graph.users).relu()
        for each in self.rounds:
            stations, users = each(stations, users, graph.links.flatten(2))
        stations, users = (functional.layer_norm(nodes, nodes.shape[2:]) for nodes in (stations, users))
        light, ready, transmit, move, station_value = self.station_head(stations).unbind(2)
        user_value, log_risk, log_noise = self.user_head(users).unbind(2)
        is_deep, is_ready, is_waking = (graph.stations[..., feature] > 0 for feature in (DEEP, READY, WAKING))
        present, has_data = graph.users[..., PRESENT], graph.users[..., HAS_DATA] > 0

        # With a head for each station, two that stand in for each other could fall asleep in the same frame.
        # The pointer samples even when it is greedy: a move that is rare in each frame still comes within a few.
        logits = functional.pad((move - 5 - is_deep.float()).masked_fill(is_waking, MASKED), (0, 1))
        pointer = choose(logits[..., None], True, given and given.pointer)
        is_free = ~is_deep & ~is_waking & (pointer.chosen != torch.arange(is_deep.shape[1], device=move.device))

        # A station in light sleep wakes when it is asked to transmit. Learning fails without the bias to transmit.
        is_idle = is_ready & ~has_data.any(1, keepdim=True)
        logits = torch.stack([light, ready + MASKED * ~is_ready, transmit + 2 + MASKED * is_idle], 1)
        modes = choose(logits, is_free, given and given.modes, greedy)

        shares = level = Heads(*(each[:, :0] for each in modes))
        if self.sets_powers:
            transmits = is_free & is_ready & (LIGHT_SLEEP + modes.chosen == TRANSMIT)
            logits, votes = self.power_logits(graph, users, transmits).tensor_split(
                [len(self.settings.power_shares)], 1
            )
            can_be_served = has_data & transmits.any(1, keepdim=True)
            shares = choose(logits, can_be_served, given and given.shares, greedy)
            is_served = can_be_served & (shares.chosen > 0)
            logits = (votes * is_served[:, None]).sum(2, keepdim=True)
            level = choose(logits, is_served.any(1, keepdim=True), given and given.level, greedy)
        chosen, log_probs, entropies = zip(pointer, modes, shares, level, strict=True)

        value = 0.3 * (station_value.sum(1) + (user_value * present).sum(1))
        risks = functional.softplus(log_risk - 6 + 2 * present)  # An empty place has that of the user who comes next.
        noise = (log_noise - 2).exp().sum(1) + 0.02
        return Output(Choice(*chosen), torch.cat(log_probs, 1), torch.cat(entropies, 1), value, risks, noise)

    def power_logits(self, graph: Graph, users: Tensor, transmits: Tensor) -> Tensor:
        """The users choose after the stations, and see what those that transmit can give them."""
        antennas = 4 * graph.stations[..., LOG_ANTENNAS].exp() * transmits
        rate = LEAST_RATE + (antennas[:, None] @ (4 * graph.links[..., 0]).expm1())[:, 0].log1p()
        has_data, all_antennas = graph.users[..., HAS_DATA], antennas.sum(1, keepdim=True).expand_as(rate)
        ratios = [graph.users[..., feature].expm1() / rate for feature in (DUE_NOW, WAITING)]
        ratios += [all_antennas / 4, has_data.sum(1, keepdim=True) / (1 + all_antennas)]
        service = [rate / 4, rate / 4 - graph.users[..., AWAKE_RATE], *(each.log1p() for each in ratios)]
        users = self.read_service(torch.cat([users, torch.stack(service, 2)], 2)).relu()
        logits: Tensor = self.power_head(users + self.rivals((has_data[..., None] * users).sum(1, keepdim=True) / 4))
        return logits.mT


def choose(logits: Tensor, has_effect: Tensor | bool, given: Tensor | None, greedy: bool = False) -> Heads:
    """From logits of the shape (n, choices, heads)."""
    log_probs = logits.log_softmax(1)
    if given is None:
        gumbel = 0.0 if greedy else -(-torch.rand_like(log_probs).log()).log()
        given = (log_probs + gumbel).max(1).indices
    entropies = -(log_probs.exp() * log_probs).sum(1)
    return Heads(given, log_probs.gather(1, given[:, None])[:, 0] * has_effect, entropies * has_effect)


class Policy:
    """A network on the task's own observations. `Policy(policy.network, env)` runs it on a network of another size."""

    def __init__(self, network: Network, env: Any) -> None:
        scenario = fitting_scenario(env)
        if network.sets_powers != ("power" in scenario.control):
            learned = "modes and powers" if network.sets_powers else "modes alone"
            raise ValueError(f"The network learned {learned}, and this environment has control={scenario.control}.")
        self.network, self.kit = network, Toolkit(env)
        self.nats_per_kbps = 1000 * math.log(2) / scenario.bandwidth_hz
        if isinstance(env, gym.vector.VectorEnv):
            self.features: Callable[[Any], Any] = wrappers.vector.GraphObservation(env).observations
        else:
            self.features = wrappers.GraphObservation(env).observation
        self.action_space = getattr(env, "single_action_space", env.action_space)  # So `evaluate` refuses another.

    @torch.no_grad()
    def __call__(self, observations: Any) -> Any:
        if np.ndim(observations) == 1:
            return self(np.asarray(observations)[None])[0]
        graph = self.graph(observations)
        return self.action(graph, self.network(graph, greedy=True).choice)

    def graph(self, observations: Any) -> Graph:
        parts = self.features(observations)
        stations, users = parts["stations"], parts["users"]
        due = np.expm1(users[..., DUE_NOW : WAITING + 1])
        added = [due > 0]  # The last byte makes a packet as late as the first.
        if self.network.settings.expected_rates:
            awake, ready = stations[..., DEEP] == 0, stations[..., READY] > 0
            present, has_data = users[..., PRESENT] > 0, users[..., HAS_DATA] > 0
            with warnings.catch_warnings(action="ignore"):  # As features, they need not be right for a changed model.
                sets = (awake, present), (awake, has_data), (ready, has_data)
                kbps = np.stack([self.kit.expected_rates_kbps(observations, *each) for each in sets], 2)
            rates = (LEAST_RATE + self.nats_per_kbps * kbps).astype(np.float32)
            added += [np.log(rates) / 2, np.log1p(due / rates[..., 1:2]), np.log1p(due[..., [0, -1]] / rates[..., 2:])]
        gaps = coverage_gaps(self.kit.fields(observations).get("station_position"), stations[..., DEEP] == 0)
        added += [gaps[:, :1, :1].repeat(users.shape[1], 1)]
        parts["stations"] = np.concatenate([stations, gaps], 2, dtype=np.float32)
        parts["users"] = np.concatenate([users, *added], 2, dtype=np.float32)
        device = self.network.read_user.weight.device
        return Graph(**{name: torch.as_tensor(each, device=device) for name, each in parts.items()})

    def action(self, graph: Graph, choice: Choice) -> Any:
        pointer, modes, shares, level = (each.cpu().numpy() for each in choice)
        is_deep = graph.stations[..., DEEP].cpu().numpy() > 0
        is_moved = pointer == np.arange(is_deep.shape[1])
        mode = np.where(is_deep != is_moved, DEEP_SLEEP, np.where(is_moved, STAY_READY, LIGHT_SLEEP + modes))
        if not self.network.sets_powers:
            return self.kit.action(mode=mode)
        power = np.take(self.network.settings.power_shares, shares) * graph.users[..., HAS_DATA].cpu().numpy()
        power *= np.take(self.network.settings.power_levels, level) / power.max(1, keepdims=True).clip(1e-6)
        return self.kit.action(mode=mode, power=power.clip(0, 1))


def coverage_gaps(positions: Any, awake: Any) -> Any:
    """(n, K, 2) how badly the awake stations would reach a new user, and by how much each one's move changes that.

    Links show only the users who are there, so without this an empty network has no reason to keep a station awake.
    """
    if positions is None:  # No user comes or goes.
        return np.zeros((*awake.shape, 2), np.float32)
    x, y = ((positions[..., axis, None] - GRID) ** 2 for axis in range(2))
    signals = (1 / (0.01 + x[..., None] + y[..., None, :]) ** 2).reshape(*awake.shape, -1)
    total = 2 + (signals * awake[..., None]).sum(1, keepdims=True)
    changed = total + np.where(awake[..., None], -signals, signals)
    now, moved = (np.log((1 / np.sqrt(each)).mean(2)) for each in (total, changed))
    return np.stack(np.broadcast_arrays(now + 2, 2 * abs(moved - now)), 2)


def fitting_scenario(env: Any) -> CellFreeScenario:
    scenario = getattr(env.unwrapped, "scenario", None)
    if not isinstance(scenario, CellFreeScenario):
        tasks = "DMIMO-CellFree-v0 and DMIMO-City-v0, with the default vectorization_mode"
        raise ValueError(f"Graph PPO learns {tasks}, and not {env.unwrapped}.")
    differences = {
        f"control={scenario.control}": set(scenario.control) - {"power"} != {"mode"},
        f"own_action={scenario.own_action}": scenario.own_action > 0,
        "full buffers": scenario.traffic == "full-buffer",
        "a wrapper that changes its actions": env.action_space != env.unwrapped.action_space,
    }
    if found := [name for name, differs in differences.items() if differs]:
        task = "Graph PPO sets modes, and perhaps the users' powers, under a delay target."
        raise ValueError(f"{task} This environment has {' and '.join(found)}.")
    return scenario


class Soap:
    """Adam in the eigenbases of each matrix's gradients, as in Vyas and others (2024)."""

    MOMENTUM, DECAY, STEPS_PER_BASIS, WARM_UP_STEPS = 0.9, 0.99, 20, 50

    def __init__(self, parameters: Iterable[Tensor], precondition: bool) -> None:
        self.parameters, self.steps = list(parameters), 0
        self.moments = [(torch.zeros_like(each), torch.zeros_like(each)) for each in self.parameters]
        sides = [each.shape if precondition and each.ndim == 2 else () for each in self.parameters]
        device = self.parameters[0].device
        self.covariances = [[torch.zeros(size, size, device=device) for size in each] for each in sides]
        self.bases = [[torch.eye(size, device=device) for size in each] for each in sides]

    @torch.no_grad()
    def step(self, learning_rate: float) -> None:
        self.steps += 1
        size = learning_rate * min(1, self.steps / self.WARM_UP_STEPS)
        size *= math.sqrt(1 - self.DECAY**self.steps) / (1 - self.MOMENTUM**self.steps)
        states = zip(self.parameters, self.moments, self.covariances, self.bases, strict=True)
        for parameter, (mean, square), covariances, bases in states:
            gradient: Any = parameter.grad
            mean.lerp_(gradient, 1 - self.MOMENTUM)
            if not bases:
                square.lerp_(gradient.square(), 1 - self.DECAY)
                parameter -= size * mean / (square.sqrt() + 1e-8)
                continue
            covariances[0].addmm_(gradient, gradient.T, beta=self.DECAY)
            covariances[1].addmm_(gradient.T, gradient, beta=self.DECAY)
            if self.steps < 5 or self.steps % self.STEPS_PER_BASIS == 0:
                left, right = (torch.linalg.eigh(each.double()).eigenvectors.float() for each in covariances)
                square.copy_((left.T @ bases[0]).square() @ square @ (bases[1].T @ right).square())
                bases[:] = left, right
            left, right = bases
            square.lerp_((left.T @ gradient @ right).square(), 1 - self.DECAY)
            parameter.addmm_(left @ (left.T @ mean @ right / (square.sqrt() + 1e-8)), right.T, alpha=-size)


class Batch(NamedTuple):
    """What one gradient step learns from: a frame of each copy."""

    graph: Graph
    choice: Choice
    log_probs: Tensor
    weights: Tensor  # Of each user's violations.
    advantages: Tensor
    values: Tensor  # This and the next two are the critics' targets.
    risks: Tensor
    noise: Tensor


class Copies:
    """The environments. They start anew only between two roll-outs, each at a time of its own."""

    def __init__(self, make_envs: Callable[..., Any], example: Any, settings: Settings, seed: int) -> None:
        no_penalty = {} if example.unwrapped.scenario.reward else {"delay_weight": 0}
        envs = make_envs(settings.copies, max_episode_steps=-1, **no_penalty)
        self.envs = wrappers.vector.LagrangianReward(envs, settings.aim, 0, 0.04, settings.last_weight_limit)
        self.settings, self.episode_frames = settings, example.spec.max_episode_steps
        self.rng = np.random.default_rng(seed)
        self.observations = self.envs.reset(seed=seed)[0]
        self.age, self.late_for = np.zeros(settings.copies), np.zeros((settings.copies, 1))

    def step(self, action: Any, waiting: Any, nats_per_kbps: float, early: float) -> tuple[Any, Any]:
        """Returns the rewards (n,) and the violations (n, U). `early` fades from 1 to 0."""
        self.observations, _, _, _, info = self.envs.step(action)
        is_late, settings = info["violation"], self.settings
        self.age, self.late_for = self.age + 1, (self.late_for + 1) * is_late
        served = np.minimum(nats_per_kbps * info["rate_kbps"], waiting)
        rewards = info["task_reward"] + (settings.service_bonus + early * settings.early_bonus) * served.sum(1)
        rewards -= early * settings.early_holding_cost * np.minimum(waiting - served, 4).sum(1)
        return rewards, is_late

    def restart_some(self) -> None:
        """An episode lasts about a quarter longer than the task's own, on average."""
        shortest = 0.625 * self.episode_frames
        ends = (self.age > shortest) & (self.rng.random(len(self.age)) < self.settings.steps / shortest)
        ends |= self.late_for.max(1) > self.settings.longest_violation
        if ends.any():
            self.age[ends] = self.late_for[ends] = 0
            self.observations = self.envs.reset(options={"reset_mask": ends})[0]


@torch.no_grad()
def roll_out(policy: Policy, copies: Copies, early: float, risk_lambda: float) -> list[Batch]:
    settings, graphs, outputs, results = copies.settings, [], [], []
    user_weights = copies.envs.user_weights
    for _ in range(settings.steps):
        graphs.append(graph := policy.graph(copies.observations))
        outputs.append(output := policy.network(graph))
        waiting = graph.users[..., WAITING].expm1().cpu().numpy()
        results.append(copies.step(policy.action(graph, output.choice), waiting, policy.nats_per_kbps, early))
    last = policy.network(policy.graph(copies.observations))
    rewards, violations = (torch.as_tensor(np.array(each)).to(last.value) for each in zip(*results, strict=True))
    weights = torch.as_tensor(user_weights).to(last.value)
    values, risks = (torch.stack([getattr(each, name) for each in (*outputs, last)]) for name in ("value", "risks"))

    def gae(errors: Tensor, gae_lambda: float = settings.gae_lambda) -> Tensor:
        sums = errors.clone()
        for step in reversed(range(settings.steps - 1)):
            sums[step] += settings.gamma * gae_lambda * sums[step + 1]
        return sums

    # Only differences between values matter, so errors and targets are centred, and no mean has to be learned.
    errors = rewards + settings.gamma * values[1:] - values[:-1]
    gains, risk_errors = gae(errors - errors.mean()), violations + settings.gamma * risks[1:] - risks[:-1]
    value_targets, risk_targets = values[:-1] + gains, risks[:-1] + gae(risk_errors)
    value_targets -= value_targets.mean()

    # Violations come in runs, and one run must not steer the actor. The critics still see all of it.
    advantages = gains - gae((weights * risk_errors).sum(2), risk_lambda)
    sizes = advantages.square().mean(0).sqrt()
    advantages *= (settings.outlier_limit * sizes.median() / sizes).clamp(max=1)

    # When the penalty rises fast, the noise's gradient would otherwise drown the actor's, and more would be late.
    noise = torch.stack([each.noise for each in outputs])
    noise_targets = torch.min(advantages.square(), settings.noise_limit * noise)
    if settings.weigh_by_noise:
        advantages /= noise.sqrt()
    advantages = (advantages - advantages.mean()) / (advantages.std() + 1e-8)
    steps = zip(graphs, outputs, advantages, value_targets, risk_targets, noise_targets, strict=True)
    return [Batch(graph, output.choice, output.log_probs, weights, *rest) for graph, output, *rest in steps]


def loss_of(network: Network, batch: Batch, left: float) -> Tensor:
    """`left` is the share of the training that is still to come."""
    settings, output = network.settings, network(batch.graph, batch.choice)
    ratios, advantages = (output.log_probs - batch.log_probs).exp(), batch.advantages[:, None]
    clipped = ratios.clamp(1 - settings.clip_range, 1 + settings.clip_range)  # Each head on its own.
    gain = torch.min(ratios * advantages, clipped * advantages).sum(1)
    entropy = settings.pointer_entropy * output.entropies[:, 0] + settings.mode_entropy * output.entropies[:, 1:].sum(1)
    value_loss = functional.huber_loss(output.value, batch.values, reduction="none", delta=3)
    # Poisson regression learns a rare event by its relative error, which a squared error would drown in noise.
    risk_loss = (batch.weights.sqrt() * (output.risks - batch.risks * (output.risks + 1e-7).log())).sum(1)
    noise_loss = (output.noise.log() + batch.noise / output.noise) * settings.weigh_by_noise
    loss: Tensor = -gain - left * entropy + 0.2 * (value_loss + risk_loss + noise_loss)
    return loss.mean()


def learn(make_envs: Callable[..., Any], frames: int, seed: int, settings: Settings | None = None) -> Policy:
    settings, example = settings or Settings(), make_envs(1)
    torch.manual_seed(seed)
    network = Network(settings, "power" in fitting_scenario(example).control)
    policy = Policy(network.to("cuda" if torch.cuda.is_available() else "cpu"), example)
    per_update = settings.copies * settings.steps
    if not (updates := int(frames // per_update)):
        raise ValueError(f"Graph PPO needs at least {per_update} frames, for one update, and has {frames}.")
    copies = Copies(make_envs, example, settings, seed)
    optimiser = Soap(network.parameters(), settings.precondition)

    for update in range(updates):
        done = update / updates
        risk_lambda = float(np.interp(done, (1 / 3, 2 / 3), (settings.gae_lambda, settings.last_risk_lambda)))
        batches = roll_out(policy, copies, max(0, 1 - done * max(3, frames / settings.early_frames)), risk_lambda)
        for step in torch.randperm(settings.steps).tolist():
            network.zero_grad()
            torch.autograd.backward(loss_of(network, batches[step], 1 - done))
            if not nn.utils.clip_grad_norm_(optimiser.parameters, 1.0, foreach=True).isfinite():
                raise FloatingPointError(
                    f"The loss or its gradient is not finite after {(update + 1) * per_update:,} frames. "
                    "Lower the learning rate, and look for NaN or huge values in your reward."
                )
            optimiser.step(settings.learning_rate * (1 - done))
        if done < 0.5:  # An untrained policy is late whatever the penalty, and a heavy one would only add noise.
            limit = settings.first_weight_limit * 2 ** (settings.limit_doublings * 2 * done)
            copies.envs.weights = np.minimum(copies.envs.weights, limit)
        copies.restart_some()
    network.cpu()
    return policy
