"""The policies and figures that the command knows by name."""

import difflib
import re
from collections.abc import Callable
from functools import partial
from typing import Any

from dmimo_agents.storage.shipping import has_shipped_agent, shipped_for
from dmimo_baselines import (
    IBSTS,
    OGBSPT,
    PBSBDPT,
    PBSTDMAPT,
    AlwaysOn,
    FixedCardinality,
    HybridBDTDMA,
    NearestStation,
    PartialFrameTDMA,
    QueueAware,
    SilentPBSBDPT,
    SwitchOff,
    tightened,
)
from dmimo_baselines.baseline import Baseline
from dmimo_baselines.paper.common.scheme import PaperScheme
from dmimo_cli.tasks import make_env
from dmimo_gym.scenario import CELL_FREE, MULTI_USER, SINGLE_USER, Task, make_task
from dmimo_gym.scenario.derived import has_memory

PPO, SHIPPED, FLOOR, OPTIMAL = "PPO", "Shipped agent", "Floor", "Optimal-TS"
TIGHTENED = " (tightened)"
_ALIASES = {
    "fixed": FixedCardinality.name,
    "hybrid": HybridBDTDMA.name,
    "partial": PartialFrameTDMA.name,
    "silent": SilentPBSBDPT.name,
    "shipped": SHIPPED,
    "pretrained": SHIPPED,
}


def paper_schemes(task: Task) -> dict[str, type[PaperScheme]]:
    if task.is_cell_free:
        return {}
    schemes = (PBSBDPT, PBSTDMAPT) if task.multi_user else (IBSTS, OGBSPT, FixedCardinality)
    return {scheme.name: scheme for scheme in schemes}


def whole_frame_schemes(task: Task) -> list[str]:
    return [name for name in paper_schemes(task) if name != IBSTS.name]


def baselines(task: Task) -> dict[str, Callable[[Any], Any]]:
    if task.is_cell_free:
        return {each.name: each for each in (AlwaysOn, SwitchOff, NearestStation, QueueAware)}
    controls = (SilentPBSBDPT, PartialFrameTDMA) if task.multi_user else ()
    result: dict[str, Callable[[Any], Any]] = {}
    for schemes in (paper_schemes(task), {control.name: control for control in controls}):
        result |= schemes
        result |= {name + TIGHTENED: partial(tightened, scheme) for name, scheme in schemes.items()}
    return result | ({HybridBDTDMA.name: HybridBDTDMA} if task.multi_user else {}) | {QueueAware.name: QueueAware}


def bounds(task: Task) -> list[str]:
    return [] if task.is_cell_free else [FLOOR]


def usual_pair(task: Task) -> tuple[str, str]:
    """What an animation shows by default: a plain rule, and the best that we have."""
    plain = NearestStation.name if task.is_cell_free else next(iter(paper_schemes(task)))
    return plain, SHIPPED if has_shipped_agent(task) else QueueAware.name


def default_policies(task: Task) -> list[str]:
    """The rows of a comparison. The schemes appear twice where their assumptions do not hold."""
    names = [name for name in baselines(task) if not name.endswith(TIGHTENED) or has_memory(task.paper)]
    return [*names, *([SHIPPED] if has_shipped_agent(task) else []), *bounds(task)]


def policy_name(text: str, task: Task) -> str:
    """The name as it is spelt here. Letter case and punctuation do not matter."""
    names = [*baselines(task), PPO, SHIPPED, *bounds(task), *([] if task.multi_user else [OPTIMAL])]
    by_letters = {_letters(name): name for name in names} | {
        alias: name for alias, name in _ALIASES.items() if name in names
    }
    if _letters(text) not in by_letters:
        for other in (
            make_task(env_id)
            for env_id in (SINGLE_USER, MULTI_USER, CELL_FREE)
            if (env_id == CELL_FREE) != task.is_cell_free
        ):
            for name in (
                name
                for name in (*baselines(other), *bounds(other), *[OPTIMAL] * task.is_cell_free)
                if _letters(name) == _letters(text)
            ):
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
    baseline = baselines(task).get(plain)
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
    return make_env(task if task.is_cell_free else Task(MULTI_USER if task.multi_user else SINGLE_USER, task.scenario))


def ready_policy(name: str, task: Task) -> tuple[Any, Any]:
    """A baseline or the shipped agent, and the environment to run it on."""
    if name == SHIPPED:
        return shipped_for(task), make_env(task)
    if name not in baselines(task):
        raise ValueError(
            f"{name} is not a ready-made policy. Give a baseline, the shipped agent, a run folder or a maker."
        )
    env = baseline_env(task)
    return baselines(task)[name](env), env


def _letters(text: str) -> str:
    return re.sub(r"[^a-z0-9]", "", text.lower())
