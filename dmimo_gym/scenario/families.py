"""A family of environments as one record: the paper's, or the cell-free one.

What needs Numba or Matplotlib cannot stand here. Each layer above keeps one table from a family to its own parts.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from dmimo_gym.arrays import Floats
from dmimo_gym.options.replayed.recording import Recording
from dmimo_gym.scenario import cell_free_derived, crowd, paper_derived
from dmimo_gym.scenario.cell_free import CellFreeScenario
from dmimo_gym.scenario.paper import Scenario

AnyScenario = Scenario | CellFreeScenario


@dataclass(frozen=True, eq=False, kw_only=True)
class Family:
    scenario: type[AnyScenario]
    # Users store specs, so these two must stay importable.
    single_env: str
    vector_env: str
    episode_frames: int
    observations: tuple[str, ...]  # The values that the option `observation` can take.
    # What a policy wants low: its field in a report and in the info, that of its interval, and how it is printed.
    cost: str
    cost_ci: str
    cost_text: str
    # Each of these takes a scenario. `derived` says what they mean.
    data_share: Callable[[Any], float]
    link_snr_db: Callable[[Any], Floats]
    has_new_layouts: Callable[[Any], bool]
    layout_warm_up: Callable[[Any], int]  # The frames until a new layout is in its steady state; 0 without layouts.
    is_mobile: Callable[[Any], bool]
    has_places: Callable[[Any], bool]
    spans_the_day: Callable[[Any], bool]
    channel_memory_frames: Callable[[Any], float]
    recording: Callable[[Any], Recording | None]
    resolved_options: Callable[[Any], dict[str, Any]]  # Those whose default depends on the others.


PAPER_FAMILY = Family(
    scenario=Scenario,
    single_env="dmimo_gym.envs.single:DistributedMimoEnv",
    vector_env="dmimo_gym.envs.vector:DistributedMimoVectorEnv",
    episode_frames=1000,
    observations=("features", "channel"),
    cost="usage",
    cost_ci="usage_ci",
    cost_text="usage {:.3f}",
    data_share=lambda scenario: 1.0,
    link_snr_db=paper_derived.link_snr_db,
    has_new_layouts=lambda scenario: False,
    layout_warm_up=lambda scenario: 0,
    is_mobile=paper_derived.is_mobile,
    has_places=lambda scenario: False,
    spans_the_day=lambda scenario: False,
    channel_memory_frames=paper_derived.channel_memory_frames,
    recording=lambda scenario: scenario.channels,
    resolved_options=lambda scenario: {"ranking": paper_derived.ranking_of(scenario)},
)
CELL_FREE_FAMILY = Family(
    scenario=CellFreeScenario,
    single_env="dmimo_gym.envs.single:CellFreeEnv",
    vector_env="dmimo_gym.envs.vector:CellFreeVectorEnv",
    episode_frames=200,
    observations=("features",),
    cost="power_w",
    cost_ci="power_ci",
    cost_text="{:.1f} W",
    data_share=cell_free_derived.data_share,
    link_snr_db=cell_free_derived.link_snr_db,
    has_new_layouts=cell_free_derived.has_new_layouts,
    layout_warm_up=cell_free_derived.layout_warm_up,
    is_mobile=crowd.changes,
    has_places=crowd.has_places,
    spans_the_day=crowd.spans_the_day,
    channel_memory_frames=lambda scenario: 1.0,
    recording=lambda scenario: None,
    resolved_options=lambda scenario: {},
)
FAMILIES = (PAPER_FAMILY, CELL_FREE_FAMILY)


def family_of(scenario: AnyScenario) -> Family:
    return next(family for family in FAMILIES if isinstance(scenario, family.scenario))
