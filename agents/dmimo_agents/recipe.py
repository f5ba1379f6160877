"""The settings of a training, and each family's values for them. docs/training.md gives the reasons."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from dmimo_gym.cell_free.scenario import CellFreeScenario
from dmimo_gym.checks import closest, invalid
from dmimo_gym.core import kinds
from dmimo_gym.core.options import option, options_of
from dmimo_gym.core.task import Task

MAX_SEED = 2**32 - 1
MLP, GRAPH, STEERED = "MlpPolicy", "GraphPolicy", "SteeredRule"
SCENARIOS_AN_UPDATE = 4  # Of a mix.
_SHARE, _COUNT, _SIZE = kinds.number(0.0, 1.0), kinds.whole_number(1, 10**7), kinds.number(1e-12, 1e6)
# As format version 1 of a run folder spells them.
_STORED_NAMES = {
    "n_envs": "copies",
    "n_steps": "rollout_frames",
    "n_epochs": "epochs",
    "ent_coef": "entropy_bonus",
    "service_bonus": "service_pay",
}
_SCHEDULES = ("learning_rate", "clip_range", "clip_range_vf")
# PPO takes these too, and a user's usual values for them do no harm here.
_HARMLESS: dict[str, tuple[Any, ...]] = {"device": ("cpu", "auto"), "rollout_buffer_class": (None,)}
_SEVERAL_USERS: dict[str, Any] = {"batch_size": 2048, "gamma": 0.97, "ent_coef": 0.01}
_WALKERS: dict[str, Any] = {"episode_frames": 200}  # They are slow, so they are often put somewhere new.
_EVOLUTION: dict[str, Any] = {"policy": STEERED, "penalty_rise": 6.0}
_ONLY_EVOLUTIONS = {"noise", "constants_only"}
_EVOLUTIONS_SETTINGS = {"policy", "aim", "n_envs", "n_steps", "learning_rate", "verbose", *_ONLY_EVOLUTIONS}
_STAYS_AN_EPISODE = 10  # So that the start, where all gains are measured, is a small part of it.


class TrainingPlan(NamedTuple):
    """What a user asks of a training. `train` says what these mean."""

    seed: int = 0
    steps: int | None = None
    settings: Mapping[str, Any] = {}
    weights: Mapping[str, Any] | None = None  # Those of an earlier agent, to go on from.
    mixed: bool = False  # Whether it learns on the shipped agent's whole range.
    state: Mapping[str, Any] | None = None  # Of the trainer, if the run is being resumed.


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The options are a user's to set. The other fields are fixed for each family."""

    policy: str = option(
        MLP,
        kinds.choice(MLP, GRAPH, STEERED),
        "The network. GraphPolicy is for the cell-free family. A SteeredRule learns by an evolution strategy.",
    )
    rule: str = option("LookAhead", kinds.choice("LookAhead", "QueueAware", "none"), "What a GraphPolicy builds on.")
    aim: float = option(0.1, kinds.number(1e-3, 1.0), "The share of the target that the penalty aims at.")
    service_bonus: float = option(0.7, kinds.number(0.0, 100.0), "The bonus for served data, over its price.")
    noise: float = option(0.4, kinds.number(1e-6, 10.0), "The size of the changes that a SteeredRule tries at first.")
    constants_only: bool = option(
        False, kinds.SWITCH, "An ablation: a SteeredRule sees nothing, and so fits its rule's constants."
    )
    n_envs: int = option(256, kinds.whole_number(1, 100_000), "The copies of the environment.")
    n_steps: int = option(32, _COUNT, "The frames of each copy in one update.")
    batch_size: int = option(1024, _COUNT, "The frames in one step of the optimiser.")
    n_epochs: int = option(4, _COUNT, "The passes over an update's frames.")
    learning_rate: Any = option(3e-3, kinds.number(0.0, 10.0), "At the start. It falls to zero in a straight line.")
    ent_coef: float = option(0.0, kinds.number(0.0, 1e3), "The entropy bonus at the start. It falls to zero too.")
    gamma: float = option(0.98, _SHARE, "The discount.")
    gae_lambda: float = option(0.8, _SHARE, "The factor of generalised advantage estimation.")
    clip_range: Any = option(0.2, _SIZE, "How far a ratio of probabilities may move.")
    clip_range_vf: Any = option(None, _SIZE, "How far a value may move.")
    normalize_advantage: bool = option(True, kinds.SWITCH, "Whether the advantages are standardised.")
    vf_coef: float = option(0.5, kinds.number(0.0, 1e6), "The weight of the critic's loss.")
    max_grad_norm: float = option(0.5, _SIZE, "Gradients are clipped to this length.")
    target_kl: float | None = option(None, _SIZE, "An update ends early at 1.5 times this divergence.")
    use_sde: bool = option(False, kinds.SWITCH, "State-dependent exploration, for an MlpPolicy with a Box action.")
    sde_sample_freq: int = option(-1, kinds.whole_number(-1, 10**7), "The frames between its draws.")
    verbose: int = option(0, kinds.whole_number(0, 2), "With 1, every update prints its figures.")
    policy_kwargs: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    steps: int = 2_000_000
    episode_frames: float | None = None  # On average. The steady state is what counts, so episodes need no end.
    exploring_share: float = 0.125  # Of the copies: they start every roll-out from a random backlog.
    entropy_share: float = 0.8  # Of the run. The rest sharpens the policy.
    reward_scale: float = 0.2
    huber_delta: float = 1e9  # The critic's errors count linearly from here.
    critic_weight: float = 2.0  # Times the Huber loss, which is half the squared error.
    critic_only_updates: int = 0
    # Over a whole run of nothing but misses, a weight's logarithm rises by the first. An update moves it by at most the
    # second, times the excess.
    penalty_rise: float = 25.0
    penalty_step: float = 0.2
    settling_frames: int = 4  # On top of the delay bound, before an evolution strategy measures a change.
    mixed: bool = False

    def to_json(self) -> dict[str, Any]:
        return {_STORED_NAMES.get(name, name): plain(value) for name, value in vars(self).items()}


SETTINGS = [*options_of(Recipe), "policy_kwargs"]
_OUR_SETTINGS = ("policy", "rule", "aim", "service_bonus", "noise", "constants_only", "n_envs")
PPO_SETTINGS = [name for name in SETTINGS if name not in _OUR_SETTINGS]  # Stable-Baselines3 takes these.

_HARMLESS |= {"rollout_buffer_kwargs": (None, {}), "stats_window_size": (100,)}


def plain(value: Any) -> Any:
    """For JSON. A class or a function is given by its name."""
    if isinstance(value, Mapping):
        return {str(key): plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    return value if isinstance(value, int | float | str | None) else getattr(value, "__name__", None) or repr(value)


def _for_the_reward(task: Task) -> dict[str, Any]:
    """LagrangianReward's own defaults."""
    from dmimo_gym.wrappers.penalty import tuning_for  # It needs Numba, and the command's help must not wait for that.

    return {"aim": tuning_for(task).aim, "service_bonus": tuning_for(task).service_bonus}


def _for_the_paper(task: Task) -> Recipe:
    several = _SEVERAL_USERS if task.multi_user else {}
    walkers = _WALKERS if task.scenario.is_mobile else {}
    layers = {"net_arch": [64 if task.multi_user else 32] * 2}
    return Recipe(policy_kwargs=layers, **several, **walkers, **_for_the_reward(task))


def _for_cell_free(task: Task) -> Recipe:
    scenario = task.scenario_as(CellFreeScenario)
    stay_frames = 1000 * (scenario.stay_s or 0) / scenario.frame_ms
    return Recipe(
        policy=MLP if scenario.changed_problem else GRAPH,
        steps=5_000_000,
        episode_frames=float(min(max(200, _STAYS_AN_EPISODE * stay_frames), 5000)),
        batch_size=512,
        n_epochs=1,
        gamma=0.95,
        gae_lambda=0.7,
        learning_rate=2e-3,
        ent_coef=0.02,
        entropy_share=1.0,
        **_for_the_reward(task),
        reward_scale=0.3,
        huber_delta=10.0,  # A bad layout's errors are huge.
        critic_weight=1.0,
        critic_only_updates=4,
        exploring_share=0.0,
        penalty_rise=15.0,
        penalty_step=0.04,
    )


def _steering_queue_aware(task: Task) -> Recipe:
    aim = 0.05 if task.scenario.is_mobile else 0.4
    own: dict[str, Any] = {"n_envs": 1024, "n_steps": 100, "settling_frames": 15, "noise": 0.3, "learning_rate": 0.06}
    return Recipe(rule="QueueAware", steps=20_000_000, aim=aim, **own | _EVOLUTION)


def _steering_look_ahead(task: Task) -> Recipe:
    if "reward" in task.scenario.own_stages:
        raise ValueError(f"A {STEERED} learns to save watts, and would ignore your reward. Train another policy.")
    own: dict[str, Any] = {"n_envs": 1024, "n_steps": 80, "noise": 0.6}
    if task.scenario_as(CellFreeScenario).stay_s:
        own = {"n_envs": 320, "n_steps": 160, "noise": 0.3, "episode_frames": _for_cell_free(task).episode_frames}
    return Recipe(steps=20_000_000, aim=0.7, learning_rate=0.12, **own | _EVOLUTION)


def recipe_for(task: Task, settings: Mapping[str, Any]) -> Recipe:
    checked = checked_settings(settings)
    is_steered = checked.get("policy") == STEERED
    if task.is_cell_free:
        recipe = _steering_look_ahead(task) if is_steered else _for_cell_free(task)
    else:
        recipe = _steering_queue_aware(task) if is_steered else _for_the_paper(task)
    for name in checked.keys() - _EVOLUTIONS_SETTINGS if is_steered else checked.keys() & _ONLY_EVOLUTIONS:
        if checked[name] != getattr(recipe, name):
            raise ValueError(f"{name} does not apply to policy={checked.get('policy', recipe.policy)!r}.")
    if checked.get("policy") == GRAPH:
        task.require(CellFreeScenario, GRAPH)
    checked["policy_kwargs"] = {**recipe.policy_kwargs, **checked.get("policy_kwargs", {})}
    return dataclasses.replace(recipe, **checked)


def checked_settings(settings: Mapping[str, Any]) -> dict[str, Any]:
    checked, declared = {}, options_of(Recipe)
    for name, value in settings.items():
        if name in declared:
            checked[name] = value if name in _SCHEDULES and callable(value) else declared[name].check(name, value)
        elif name == "policy_kwargs" and isinstance(value, Mapping | None):
            checked[name] = dict(value or {})
        elif name == "policy_kwargs":
            raise invalid(name, value, "it must be a dict")
        elif name not in _HARMLESS:
            hint = f" Did you mean {nearest!r}?" if (nearest := closest(name, [*SETTINGS, "steps"])) else ""
            raise UnknownSettingError(f"Unknown setting {name!r}.{hint} The settings are {', '.join(SETTINGS)}.")
        elif value not in _HARMLESS[name]:
            raise invalid(name, value, f"train has only {_HARMLESS[name][0]!r}; for another, use PPO with make_sb3_env")
    return checked


class UnknownSettingError(ValueError, TypeError):
    """An unknown keyword has always been a TypeError."""
