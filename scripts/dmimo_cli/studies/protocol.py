"""What every row of the leaderboard is measured on. The benchmark evaluates its policies in the same way."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from dmimo_cli.policies import named
from dmimo_cli.policies.entries import Entry
from dmimo_cli.runner.job import Job
from dmimo_cli.runner.study import Study
from dmimo_gym.cell_free.tasks import CELL_FREE, CITY
from dmimo_gym.core.task import Task, make_task
from dmimo_gym.paper.tasks import MULTI_USER, SINGLE_USER

# Nothing was tuned or chosen on this seed. Develop on others.
SEED = 20_270_101
TRAINING_SEEDS = 5


class Protocol(NamedTuple):
    frames: int
    loads_kbps: tuple[float, ...] = ()  # Without any, the environment's own.
    training_seeds: int = 0
    variations: tuple[dict[str, Any], ...] = ()  # Other scenarios, for a table of generalisation.


# The frames let a policy at a tenth of the target show that it meets. Slow fades and walks need more of them.
PROTOCOLS = {
    SINGLE_USER: Protocol(5_000_000, (400, 1000, 1400), TRAINING_SEEDS),
    MULTI_USER: Protocol(2_500_000, (200, 400, 1000), TRAINING_SEEDS),
    "DMIMO-SingleUserDiscrete-v0": Protocol(5_000_000, training_seeds=TRAINING_SEEDS),
    "DMIMO-MultiUserDiscrete-v0": Protocol(2_500_000, training_seeds=TRAINING_SEEDS),
    "DMIMO-SlowFading-v0": Protocol(20_000_000),
    "DMIMO-Bursty-v0": Protocol(2_500_000),
    "DMIMO-Mobile-v0": Protocol(10_000_000),
    "DMIMO-Large-v0": Protocol(1_250_000),
    CELL_FREE: Protocol(
        1_000_000,
        variations=(
            {"load_kbps": 8000},
            {"load_kbps": 24_000},
            {"users": 12},
            {"stations": 64, "users": 32, "area_m": 1000},
        ),
    ),
    CITY: Protocol(2_000_000),
}


def tasks_of(env_id: str) -> list[Task]:
    options: list[Any] = [{"load_kbps": load} for load in PROTOCOLS[env_id].loads_kbps] or [{}]
    return [make_task(env_id, **each) for each in (*options, *PROTOCOLS[env_id].variations)]


def jobs_for(task: Task, entries: Sequence[Entry], deterministic: bool = True) -> list[Job]:
    protocol = PROTOCOLS[task.env_id]
    has_plot = bool(protocol.variations) and task == make_task(task.env_id)
    study = Study(frames=protocol.frames, seed=SEED, deterministic=deterministic)
    return [
        Job(task, entry, study, training_seed, trade_off=has_plot)
        for entry in entries
        for training_seed in range(max(protocol.training_seeds, 1) if named.is_trained(entry) else 1)
    ]


def leaderboard_jobs(env_ids: Sequence[str]) -> list[Job]:
    jobs = []
    for task in (task for env_id in env_ids for task in tasks_of(env_id)):
        names = [*named.whole_frame_schemes(task), named.LOWER_BOUND] if task.discrete else named.default_policies(task)
        protocol = PROTOCOLS[task.env_id]
        if protocol.variations and task != make_task(task.env_id):
            names = [name for name in names if name in ("QueueAware", "LookAhead", named.SHIPPED)]
        elif protocol.training_seeds:
            names.append(named.PPO)
        jobs += jobs_for(task, names)
    return jobs
