"""How a study measures its policies, and where. The flags and the checks come from this one declaration."""

import dataclasses
from dataclasses import dataclass
from functools import partial
from typing import Self

from dmimo_gym import checks
from dmimo_gym.checks import parse_number
from dmimo_gym.core import kinds
from dmimo_gym.core.kinds import Kind
from dmimo_gym.core.options import option, options_of
from dmimo_gym.core.task import Task
from dmimo_gym.evaluation.report import BUILT_IN_METRICS, THROUGHPUT

MAX_RUNS, MAX_SEED = 100_000, 2**32 - 1


def parse_count(text: str) -> int:
    """A positive whole number, which may be written as 1e6."""
    value = parse_number(text)
    if not value >= 1 or not float(value).is_integer():
        raise ValueError("it must be a whole number of at least 1")
    return int(value)


def _parse_seed(text: str) -> int:
    if not text.strip().isdecimal() or int(text) > MAX_SEED:
        raise ValueError(f"it must be a whole number from 0 to {MAX_SEED}")
    return int(text)


_COUNT = Kind(partial(checks.whole_number, low=1), parse_count, "N", "1 or more")
_RUNS = _COUNT._replace(check=partial(checks.whole_number, low=1, high=MAX_RUNS))
_SEED = Kind(partial(checks.whole_number, low=0), _parse_seed, "N", "0 or more")
_SECONDS = kinds.number(0.001, 1e7)._replace(placeholder="SECONDS")
_SWITCH = Kind(lambda name, value: bool(value), bool, "", "true, false")
_ADDRESS = Kind(lambda name, value: value, str, "ADDRESS", "an address")
_NAME = Kind(lambda name, value: value, str, "NAME", "a name")


@dataclass(frozen=True, kw_only=True)
class Study:
    frames: int | None = option(None, _COUNT, "Frames to evaluate each policy on. By default, enough for the target.")
    seed: int = option(0, _SEED, "The seed of the evaluation. By default 0.")
    seeds: int = option(1, _RUNS, "Runs of each point and policy. By default 1.")
    layouts: int | None = option(None, _COUNT, "Cell-free only: spread the frames over so many layouts.")
    steps: int | None = option(None, _COUNT, "Frames that PPO learns from.")
    interference: bool = option(False, _SWITCH, "Also measure the interfering range.")
    deterministic: bool = option(
        True, _SWITCH, "Whether a trained model takes its most likely action, as by default, or samples one."
    )
    metric: str | None = option(
        None,
        _NAME,
        "The figure to rank by, where more is better: one of your --metrics, throughput_kbps, bits_per_joule or "
        "fairness. By default policies are ranked by their cost, and with full buffers by throughput_kbps.",
    )
    fresh: bool = option(False, _SWITCH, "Reuse nothing: neither a stored run, nor how a baseline has tuned itself.")
    time_limit: float | None = option(
        None, _SECONDS, "Seconds that a learner may take for one run. By default an hour, and 10 ms for each frame."
    )
    workers: int | None = option(None, _COUNT, "Processes to use. By default, one for each core.")
    scheduler: str | None = option(None, _ADDRESS, "Run on this Dask cluster, not on the local cores.")

    def __post_init__(self) -> None:
        for name, declared in options_of(Study).items():
            object.__setattr__(self, name, declared.check(name, getattr(self, name)))
        if self.workers and self.scheduler:
            raise ValueError("workers is for the local cores. With a scheduler, the cluster's own workers are used.")

    def for_task(self, task: Task) -> Self:
        """With its metric checked. Without a target, the cheapest policy would be the one that sends nothing."""
        if self.metric is None:
            return self if task.scenario.has_target else dataclasses.replace(self, metric=THROUGHPUT)
        known = [*(BUILT_IN_METRICS if task.is_cell_free else [THROUGHPUT]), *task.scenario.metric_names]
        checks.choice("metric", self.metric, known)
        return self
