"""What an environment id and its options amount to."""

import dataclasses
import pkgutil
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeVar

import gymnasium as gym

from dmimo_gym import checks
from dmimo_gym.core import kinds
from dmimo_gym.core.options import Option, is_path, option, options_of
from dmimo_gym.core.own_code import is_reference, without_import
from dmimo_gym.core.replayed import Replayed
from dmimo_gym.core.scenario import BaseScenario
from dmimo_gym.readers.formats.source import collect_notes

if TYPE_CHECKING:  # It needs Numba.
    from dmimo_gym.core.spaces import ObservationLayout


S = TypeVar("S", bound=BaseScenario)


class Preset(NamedTuple):
    """What an id stands for. Once released, it never changes: new behaviour takes a new id."""

    name: str  # On the command line.
    scenario: Callable[[], BaseScenario]
    multi_user: bool
    discrete: bool = False
    episode_frames: int = 1000


# Each family's `tasks.py` lists its ids, and importing the package registers them.
PRESETS: dict[str, Preset] = {}


def register(presets: Mapping[str, Preset]) -> None:
    """Make the ids known here and to Gymnasium."""
    PRESETS.update(presets)
    for env_id, preset in presets.items():
        scenario = preset.scenario()
        gym.register(
            env_id,
            entry_point=scenario.single_env,
            vector_entry_point=scenario.vector_env,
            max_episode_steps=preset.episode_frames,
            kwargs={"env_id": env_id},
        )


@dataclass(frozen=True)
class Task:
    """All that it takes to build an environment again."""

    env_id: str
    scenario: BaseScenario
    observation: str = option(
        "features",
        kinds.choice("features", "channel"),
        "What a policy sees of the channel: the top stations' rates, or the matrix H itself.",
    )
    observation_bounds: str = option(
        "scenario",
        kinds.choice("scenario", "fixed"),
        "The observation space's bounds: those of this scenario, or wide ones that all scenarios of its sizes share.",
    )

    def __post_init__(self) -> None:
        for name, declared in options_of(Task).items():
            declared.check(name, getattr(self, name))
        if self.observation not in self.scenario.observations:
            home = "it is an option of the paper's environments, such as DMIMO-MultiUser-v0"
            raise checks.invalid("observation", self.observation, f"{home}; {self.env_id} hides the fading")

    def require(self, family: type[S], what: str) -> S:
        """The scenario, for a feature that only one family has. `what` names the feature in the error."""
        if not isinstance(self.scenario, family):
            raise ValueError(f"{what} does not apply to {self.env_id}. It is for {family.described_as}.")
        return self.scenario

    def scenario_as(self, family: type[S]) -> S:
        """The scenario, in code that only its family reaches."""
        assert isinstance(self.scenario, family)
        return self.scenario

    @property
    def is_cell_free(self) -> bool:
        return self.scenario.family == "cell-free"

    @property
    def action_space(self) -> gym.Space[Any]:
        space: gym.Space[Any] = pkgutil.resolve_name(self.scenario.single_env)._action_space_of(self)
        return space

    @property
    def observation_layout(self) -> "ObservationLayout":
        layout: ObservationLayout = pkgutil.resolve_name(self.scenario.single_env)._observation_layout_of(self)
        return layout

    @property
    def observation_space(self) -> gym.spaces.Box:
        return self.observation_layout.space(has_fixed_bounds=self.observation_bounds == "fixed")

    @property
    def multi_user(self) -> bool:
        return PRESETS[self.env_id].multi_user

    @property
    def discrete(self) -> bool:
        return PRESETS[self.env_id].discrete

    @property
    def declared_options(self) -> dict[str, Option]:
        return options_of(type(self.scenario)) | options_of(Task)

    def with_options(self, **options: Any) -> "Task":
        return make_task(self.env_id, **self.options | options)

    @property
    def options(self) -> dict[str, Any]:
        """For `gym.make(env_id, **options)`."""
        return {"scenario": self.scenario} | _values(self)

    def with_unused_stages(self) -> Self:
        stages: dict[str, Any] = {name: stage.unused() for name, stage in self.scenario.own_stages.items()}
        return dataclasses.replace(self, scenario=dataclasses.replace(self.scenario, **stages)) if stages else self


class TooManyUsersError(ValueError):
    """A single-user environment was given several."""


def _values(declaring: Any) -> dict[str, Any]:
    return {name: getattr(declaring, name) for name in options_of(type(declaring))}


def make_task(env_id: str, /, scenario: Any = None, **options: Any) -> Task:
    preset = PRESETS[env_id]
    default = preset.scenario()
    default._check_names(options, *options_of(Task), "scenario", "max_episode_steps", "render_mode")
    own = {name: options.pop(name) for name in options_of(Task) if name in options}
    if scenario is None or is_path(scenario):
        scenario = default.replace(scenario, **options)
    elif isinstance(scenario, type(default)):
        scenario = scenario.replace(**options)
    elif isinstance(scenario, Mapping):  # As a scenario comes back from an EnvSpec's JSON.
        scenario = default.replace(**_without_imports(scenario, type(default))).replace(**options)
    else:
        raise checks.invalid(
            "scenario", scenario, f"it must be a dmimo_gym.{type(default).__name__} or the path of a TOML file"
        )
    if not preset.multi_user and scenario.user_count > 1:
        allowed = f"{env_id} takes one user, not {scenario.user_count}; use DMIMO-MultiUser-v0"
        raise TooManyUsersError(*checks.invalid("users", scenario.users, allowed).args)
    return Task(env_id, scenario, **own)


def _without_imports(options: Mapping[str, Any], family: type[BaseScenario]) -> dict[str, Any]:
    stages = {name for name, each in options_of(family).items() if each.kind.takes_code}
    return {name: without_import(value) if name in stages else value for name, value in options.items()}


def require_stages(scenario: BaseScenario) -> None:
    for option_name, stage in scenario.own_stages.items():
        if not stage.can_run:
            form = "METRIC=FILE.py:NAME" if option_name == "metrics" else "FILE.py:NAME"
            example = stage.name if is_reference(stage.name) else form
            raise ValueError(
                f"The {option_name} is {stage.name}, a stage of your own, and a file never makes us run code. "
                f"Give it again: --{option_name.replace('_', '-')} {example}, or {option_name}=<function> in Python."
            )


def describe_files(env_id: str, **options: Any) -> str:
    """Says how the files in `options` are read, in the words that the commands print.

    Args:
        env_id: such as "DMIMO-City-v0".
        options: those of `gym.make`.

    Returns:
        A line for each file: which column became what, in which units, and what it holds.
    """
    with collect_notes() as notes:
        make_task(checks.choice("env_id", env_id.removeprefix("dmimo_gym:"), PRESETS), **options)
    return "\n".join(f"Read {note}" for note in dict.fromkeys(notes))


def task_to_json(task: Task, portable: bool = False) -> dict[str, Any]:
    """Recordings and traces are given by their paths or, if `portable`, by their digests."""
    options = _values(task.scenario) | _values(task)
    options |= {name: value.to_json(portable) for name, value in options.items() if isinstance(value, Replayed)}
    options |= {name: stage.to_json() for name, stage in task.scenario.own_stages.items()}
    return {"env_id": task.env_id, "options": options}


def task_from_json(stored: dict[str, Any]) -> Task:
    env_id = checks.choice("env_id", stored["env_id"], PRESETS)
    return make_task(env_id, **_without_imports(stored["options"], type(PRESETS[env_id].scenario())))


def what_differs(first: Task, second: Task) -> list[str]:
    """The options in which two tasks give a policy different problems. Rewards and metrics are not among them."""

    def problem(task: Task) -> dict[str, Any]:
        options = _values(task.scenario) | _values(task) | task.scenario.resolved_options
        return options | dict.fromkeys(("delay_weight", "reward", "metrics", "observation_bounds"))

    theirs = problem(second)
    return [name for name, value in problem(first).items() if value != theirs.get(name)]


def task_of(env: Any) -> Task:
    """The task behind a single or vector environment, of Gymnasium or Stable-Baselines3, however wrapped."""
    base = getattr(env, "unwrapped", None)
    task = getattr(base, "_task", None)
    if task is None and isinstance(base, gym.vector.AsyncVectorEnv | gym.vector.SyncVectorEnv):
        task = base.get_attr("_task")[0] if base.call("has_wrapper_attr", "_task")[0] else None
    elif task is None and base is not None and hasattr(base, "has_attr") and base.has_attr("_task"):
        task = base.get_attr("_task")[0]
    if not isinstance(task, Task):
        raise TypeError(f"env must be a dmimo-gym environment, such as gym.make('DMIMO-SingleUser-v0'), not {env!r}.")
    return task
