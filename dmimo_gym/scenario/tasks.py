"""What an environment id and its options amount to."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym

from dmimo_gym import checks
from dmimo_gym.options import kinds
from dmimo_gym.options.declaration import Option, option, options_of
from dmimo_gym.options.own_stage import OwnStage, without_import
from dmimo_gym.options.replayed.shared import Replayed
from dmimo_gym.options.scenario_file import is_path
from dmimo_gym.own_code import is_reference
from dmimo_gym.scenario.cell_free import CellFreeScenario
from dmimo_gym.scenario.families import PAPER_FAMILY, AnyScenario, Family, family_of
from dmimo_gym.scenario.paper import Scenario


class Preset(NamedTuple):
    """What an id stands for. Once released, it never changes: new behaviour takes a new id."""

    name: str  # On the command line.
    scenario: Callable[[], AnyScenario]
    multi_user: bool
    discrete: bool = False
    episode_frames: int | None = None  # By default, the family's.


def _large_network() -> Scenario:
    grid = (-60, -20, 20, 60)
    users = ((-44, -35), (6, -48), (41, -9), (33, 45), (-5, 8), (-38, 37))
    stations = [(x, y) for y in grid for x in grid]
    return Scenario.multi_user(stations=stations, users=users, station_antennas=4, load_kbps=400)


# The daily traffic of the EARTH project (deliverable D2.3) over its peak, for the hours 0 to 23.
_EARTH_PERCENT = (79, 62, 42, 28, 20, 16, 15, 19, 26, 39, 51, 59, 64, 65, 68, 72, 75, 78, 81, 86, 94, 99, 100, 92)


def _city() -> CellFreeScenario:
    """Its places take turns at gaming, browsing and downloading, and every third three are in a vehicle."""
    return CellFreeScenario(
        stations=25,
        users=18,
        height_m=8.5,
        path_loss="umi",
        link="nr",
        subbands=4,
        micro_sleep=True,
        control=("mode", "power"),
        stay_s=5,
        gains_known="awake",
        activity=[8 * percent / 1000 for percent in _EARTH_PERCENT],
        speed_kmh=([3] * 6 + [30] * 3) * 2,
        traffic=["video", "poisson", "poisson"] * 6,
        load_kbps=[8000, 8000, 20_000] * 6,
        packet_bytes=[50_000, 50_000, 500_000] * 6,
        delay_ms=[20, 40, 300] * 6,
        violation_prob=[1e-2, 1e-3, 1e-2] * 6,
    )


SINGLE_USER, MULTI_USER = "DMIMO-SingleUser-v0", "DMIMO-MultiUser-v0"
CELL_FREE, CITY = "DMIMO-CellFree-v0", "DMIMO-City-v0"
PRESETS = {
    SINGLE_USER: Preset("single-user", Scenario.single_user, multi_user=False),
    MULTI_USER: Preset("multi-user", Scenario.multi_user, multi_user=True),
    "DMIMO-SingleUserDiscrete-v0": Preset("single-user-discrete", Scenario.single_user, False, discrete=True),
    "DMIMO-MultiUserDiscrete-v0": Preset("multi-user-discrete", Scenario.multi_user, True, discrete=True),
    # A walker's Doppler shift: 3 km/h at 2 GHz.
    "DMIMO-SlowFading-v0": Preset("slow-fading", partial(Scenario.single_user, doppler_hz=5.56, load_kbps=800), False),
    "DMIMO-Bursty-v0": Preset("bursty", partial(Scenario.multi_user, packet_bytes=500, load_kbps=300), True),
    "DMIMO-Mobile-v0": Preset("mobile", partial(Scenario.multi_user, speed_kmh=3, load_kbps=300), True),
    "DMIMO-Large-v0": Preset("large", _large_network, multi_user=True),
    CELL_FREE: Preset("cell-free", CellFreeScenario, multi_user=True),
    CITY: Preset("city", _city, multi_user=True, episode_frames=1000),
}


@dataclass(frozen=True)
class Task:
    """All that it takes to build an environment again."""

    env_id: str
    scenario: AnyScenario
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
        if self.observation not in self.family.observations:
            raise checks.invalid(
                "observation", self.observation, f"it is an option of {Scenario._home}; {self.env_id} hides the fading"
            )

    @property
    def family(self) -> Family:
        return family_of(self.scenario)

    @property
    def paper(self) -> Scenario:
        """The scenario, for what exists only in the paper's environments."""
        assert isinstance(self.scenario, Scenario)
        return self.scenario

    @property
    def cell_free(self) -> CellFreeScenario:
        assert isinstance(self.scenario, CellFreeScenario)
        return self.scenario

    def require(self, family: Family, what: str) -> None:
        if self.family is not family:
            raise ValueError(f"{what} does not apply to {self.env_id}. It is for {family.scenario._home}.")

    def require_paper(self, what: str) -> Scenario:
        self.require(PAPER_FAMILY, what)
        return self.paper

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


class TooManyUsersError(ValueError):
    """A single-user environment was given several."""


def all_options() -> dict[str, Option]:
    """Those of every scenario class, and then those of the environment around it. The first declaration counts."""
    return options_of(Scenario) | options_of(CellFreeScenario) | options_of(Scenario) | options_of(Task)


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
        scenario = default.replace(**_without_imports(scenario)).replace(**options)
    else:
        raise checks.invalid(
            "scenario", scenario, f"it must be a dmimo_gym.{type(default).__name__} or the path of a TOML file"
        )
    if not preset.multi_user and len(scenario.users) > 1:
        allowed = f"{env_id} takes one user, not {len(scenario.users)}; use {MULTI_USER}"
        raise TooManyUsersError(*checks.invalid("users", scenario.users, allowed).args)
    return Task(env_id, scenario, **own)


def _without_imports(options: Mapping[str, Any]) -> dict[str, Any]:
    stages = {name for name, each in options_of(CellFreeScenario).items() if each.kind.takes_code}
    return {name: without_import(value) if name in stages else value for name, value in options.items()}


def own_stages(scenario: AnyScenario) -> dict[str, OwnStage]:
    return {name: value for name, value in vars(scenario).items() if isinstance(value, OwnStage)}


def require_stages(scenario: AnyScenario) -> None:
    for option_name, stage in own_stages(scenario).items():
        if not stage.can_run:
            example = stage.name if is_reference(stage.name) else "FILE.py:NAME"
            raise ValueError(
                f"The {option_name} is {stage.name}, a stage of your own, and a file never makes us run code. "
                f"Give it again: --{option_name.replace('_', '-')} {example}, or {option_name}=<function> in Python."
            )


def task_to_json(task: Task, portable: bool = False) -> dict[str, Any]:
    """Recordings and traces are given by their paths or, if `portable`, by their digests."""
    options = _values(task.scenario) | _values(task)
    options |= {name: value.to_json(portable) for name, value in options.items() if isinstance(value, Replayed)}
    options |= {name: stage.to_json() for name, stage in own_stages(task.scenario).items()}
    return {"env_id": task.env_id, "options": options}


def task_from_json(stored: dict[str, Any]) -> Task:
    return make_task(checks.choice("env_id", stored["env_id"], PRESETS), **_without_imports(stored["options"]))


def what_differs(first: Task, second: Task) -> list[str]:
    """The options in which two tasks give a policy different problems. The reward's weight is not one."""

    def problem(task: Task) -> dict[str, Any]:
        options = _values(task.scenario) | _values(task) | task.family.resolved_options(task.scenario)
        return options | {"delay_weight": None, "observation_bounds": None}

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
        raise TypeError(f"env must be a dmimo-gym environment, such as gym.make({SINGLE_USER!r}), not {env!r}.")
    return task
