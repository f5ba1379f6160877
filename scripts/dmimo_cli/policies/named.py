"""The policies and figures that the command knows by name."""

import difflib
import re
from typing import Any, TypeGuard

from dmimo_agents.storage.shipping import has_shipped_agent, shipped_for
from dmimo_baselines import (
    IBSTS,
    FixedCardinality,
    HybridBDTDMA,
    PartialFrameTDMA,
    SilentPBSBDPT,
)
from dmimo_baselines.baseline import Baseline
from dmimo_cli.policies.families import FLOOR as FLOOR
from dmimo_cli.policies.families import OPTIMAL as OPTIMAL
from dmimo_cli.policies.families import TIGHTENED as TIGHTENED
from dmimo_cli.policies.families import offer_for as offer_for
from dmimo_cli.tasks import make_env
from dmimo_gym.scenario import CELL_FREE_FAMILY, PRESETS, Task, make_task

PPO, SHIPPED = "PPO", "Shipped agent"
# Yardsticks for the cell-free family, which learn from nothing.
PLAIN_PPO, GRAPH_PPO = "Plain PPO", "Graph PPO"
TRAINED: dict[str, dict[str, Any]] = {PPO: {}, PLAIN_PPO: {"policy": "MlpPolicy"}, GRAPH_PPO: {"rule": "none"}}
_ALIASES = {
    "fixed": FixedCardinality.name,
    "hybrid": HybridBDTDMA.name,
    "partial": PartialFrameTDMA.name,
    "silent": SilentPBSBDPT.name,
    "shipped": SHIPPED,
    "pretrained": SHIPPED,
}


def whole_frame_schemes(task: Task) -> list[str]:
    return [name for name in offer_for(task).schemes if name != IBSTS.name]


def usual_pair(task: Task) -> tuple[str, str]:
    """What an animation shows by default: a plain rule, and the best that we have."""
    offer = offer_for(task)
    return offer.plain, SHIPPED if has_shipped_agent(task) else offer.usual[-1]


def default_policies(task: Task) -> list[str]:
    """The rows of a comparison."""
    offer = offer_for(task)
    return [*offer.usual, *([SHIPPED] if has_shipped_agent(task) else []), *offer.bounds]


def is_trained(entry: object) -> TypeGuard[str]:
    return isinstance(entry, str) and entry in TRAINED


def yardsticks(task: Task) -> list[str]:
    """In the paper's family, the PPO row is one already."""
    return [PLAIN_PPO, GRAPH_PPO] if task.family is CELL_FREE_FAMILY else []


def _names(task: Task) -> list[str]:
    offer = offer_for(task)
    return [*offer.baselines, PPO, *yardsticks(task), SHIPPED, *offer.bounds, *offer.other_figures]


def policy_name(text: str, task: Task) -> str:
    """The name as it is spelt here. Letter case and punctuation do not matter."""
    names = _names(task)
    by_letters = {_letters(name): name for name in names} | {
        alias: name for alias, name in _ALIASES.items() if name in names
    }
    if _letters(text) not in by_letters:
        others = [other for other in map(make_task, PRESETS) if other.family is not task.family]
        for name in (name for other in others for name in _names(other) if _letters(name) == _letters(text)):
            raise ValueError(f"{name} does not apply to {task.env_id}. Its policies are: {', '.join(names)}.")
        nearest = difflib.get_close_matches(_letters(text), by_letters, n=1, cutoff=0.75)
        hint = f" Did you mean {by_letters[nearest[0]]!r}?" if nearest else ""
        raise ValueError(
            f"Unknown policy {text!r} for {task.env_id}.{hint} "
            f"Give a maker such as mine.py:make, a run folder, a model file, or one of: {', '.join(names)}."
        )
    return by_letters[_letters(text)]


def is_known(text: object, task: Task) -> bool:
    try:
        return isinstance(text, str) and bool(policy_name(text, task))
    except ValueError:
        return False


def label_of(name: str, task: Task) -> str:
    """As a report shows it. A baseline on another ranking than its own says so."""
    plain = name.removesuffix(TIGHTENED)
    baseline = offer_for(task).baselines.get(plain)
    return (
        name.replace(plain, baseline._name_for(task.scenario))
        if isinstance(baseline, type) and issubclass(baseline, Baseline)
        else name
    )


def published_task(name: str, task: Task) -> Task | None:
    """The task with the baseline's own ranking, if this one's makes it another policy."""
    return task.with_options(ranking=None) if label_of(name, task) != name else None


def baseline_env(task: Task) -> Any:
    """The same world and channels, with the Box action and the observation that baselines need."""
    return make_env(offer_for(task).baseline_task)


def ready_policy(name: str, task: Task) -> tuple[Any, Any]:
    """A baseline or the shipped agent, and the environment to run it on."""
    if name == SHIPPED:
        return shipped_for(task), make_env(task)
    if name not in offer_for(task).baselines:
        raise ValueError(
            f"{name} is not a ready-made policy. Give a baseline, the shipped agent, a run folder or a maker."
        )
    env = baseline_env(task)
    return offer_for(task).baselines[name](env), env


def _letters(text: str) -> str:
    return re.sub(r"[^a-z0-9]", "", text.lower())
