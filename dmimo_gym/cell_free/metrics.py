"""The option `metrics`: figures of a user's own, and the names that they may have."""

import dataclasses
import pkgutil
import re
from collections.abc import Mapping
from typing import Any

from dmimo_gym.checks import invalid
from dmimo_gym.core.kinds import Kind
from dmimo_gym.core.options import options_of
from dmimo_gym.core.own_code import OwnMetrics, OwnStage, check_stage
from dmimo_gym.core.scenario import BaseScenario

# A metric is an entry of the info and a column of tables, so it must not take the place of another. These are the
# names there that are neither a field of a report nor an option, and those that Gymnasium and Stable-Baselines3 add.
_TAKEN = """
    mode rate_kbps dropped_bits violation cost packets late_packets present task_reward observation action
    episode final_obs final_info terminal_observation TimeLimit.truncated
    env_id task policy seed status reason warnings actions metric score met runs remarks methods tightening
    gap_to_floor difference best_rule target target_used packets_counted cost_name cost_sd counted official suite
    suite_version best_rule_cost best_rule_metric most_frames sleeping_w waking_w ready_w transmitting_w sha256
"""
_DERIVED = re.compile(r"_.*|.*_(ci_low|ci_high|user\d+)|packet_delay_.*_ms|(late|violation)_.*_(quiet|other)")


def _check(option: str, value: Any) -> OwnMetrics | None:
    if isinstance(value, OwnMetrics):
        return value
    if not isinstance(value, Mapping):
        raise invalid(option, value, 'it must be a dict from names to functions, as in {"sum_rate": function}')
    for name in value:  # All of them first: a stored stage is a dict too, and nothing in that may be imported.
        _check_name(name)
    functions = {name: check_stage(f"{option}[{name!r}]", each, ()) for name, each in value.items()}
    return OwnMetrics({name: each for name, each in functions.items() if isinstance(each, OwnStage)}) or None


def _check_name(name: Any) -> None:
    if not isinstance(name, str) or not name.strip():
        raise ValueError(f"metrics: a name must be some text, not {name!r}.")
    report = pkgutil.resolve_name("dmimo_gym.evaluation.report:Report")
    if name in (each.name for each in dataclasses.fields(report)):
        raise ValueError(f"metrics: {name!r} is a field of the report. Choose another name.")
    is_option = any(name in options_of(family) for family in BaseScenario.__subclasses__())
    if is_option or name in _TAKEN.split() or _DERIVED.fullmatch(name):
        raise ValueError(f"metrics: the name {name!r} is taken, in the info or in our tables. Choose another.")


def _parse(text: str) -> dict[str, str]:
    pairs = [entry.rpartition("=") for entry in text.split(",")]
    functions = {name.strip(): function.strip() or name for name, _, function in pairs}
    if len(functions) < len(pairs) or not all(functions):
        raise ValueError("give each metric a name of its own, as in sum_rate=mine.py:rate,saving=mine.py:saving")
    return functions


METRICS = Kind(_check, _parse, "METRIC=FILE.py:NAME[,...]", "a dict of functions", takes_code=True)
