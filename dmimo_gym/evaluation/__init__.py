"""Steady-state measurement of a policy."""

from dmimo_gym.evaluation.acting.randomness import seeded_generators
from dmimo_gym.evaluation.measurement import Settings, evaluate, measure, record
from dmimo_gym.evaluation.policy import Policy, as_batch, check_policy
from dmimo_gym.evaluation.report import Report, short_rate
from dmimo_gym.evaluation.rollout import roll_out, unwrapped_task
from dmimo_gym.evaluation.statistics.intervals import mean_interval, ordered_mean_interval
from dmimo_gym.evaluation.statistics.plan import frames_for_layouts
from dmimo_gym.simulator.paper.interference import interfering_areas_m2, radiated_powers, require_path_loss

__all__ = [
    "Policy",
    "Report",
    "Settings",
    "as_batch",
    "check_policy",
    "evaluate",
    "frames_for_layouts",
    "interfering_areas_m2",
    "mean_interval",
    "measure",
    "ordered_mean_interval",
    "radiated_powers",
    "record",
    "require_path_loss",
    "roll_out",
    "seeded_generators",
    "short_rate",
    "unwrapped_task",
]
