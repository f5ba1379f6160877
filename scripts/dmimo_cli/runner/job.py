"""One run: a policy on a task, and the plain record of what came out."""

import contextlib
import hashlib
import json
import threading
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import dmimo_agents
from dmimo_agents.extra import one_torch_thread
from dmimo_agents.storage.shipping import shipped_digest
from dmimo_baselines import InfeasibleError, optimal_time_sharing
from dmimo_baselines.bounds.floor import find_floor
from dmimo_cli.policies import named
from dmimo_cli.policies.agent_files import AgentFile
from dmimo_cli.tasks import make_env
from dmimo_gym import Scenario, evaluate
from dmimo_gym.scenario import Task, derived, task_to_json

# `status` is "ok", "infeasible" or "failed". The first comes with a report's fields, the others with a `reason`.
Result = dict[str, Any]

# Raise this when a correction changes what a job gives, so that no stored result is mixed with new ones.
_REVISION = 1
_ONE_USER_FRAMES, _SEVERAL_USERS_FRAMES, _MOST_FRAMES = 5_000_000, 2_500_000, 100_000_000
_TYPICAL_RUN_FRAMES, _RUNS_AT_TARGET = 8, 8
# Training seeds torch and NumPy for the whole process, so a worker with several threads takes turns.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class Job:
    task: Task
    policy: str | AgentFile
    frames: int | None  # None runs until the verdict is clear.
    seed: int = 0  # Of the evaluation.
    training_seed: int = 0
    steps: int | None = None
    interference: bool = False

    @property
    def label(self) -> str:
        return self.policy.name if isinstance(self.policy, AgentFile) else named.label_of(self.policy, self.task)

    @property
    def needs_torch(self) -> bool:
        return not self.policy.is_portable if isinstance(self.policy, AgentFile) else self.policy == named.PPO

    @property
    def key(self) -> str:
        """A digest of all that the result depends on."""
        policy = hashlib.sha256(self.policy.content).hexdigest() if isinstance(self.policy, AgentFile) else self.policy
        if self.policy == named.SHIPPED:
            policy = shipped_digest(self.task.env_id)
        training = [self.training_seed, self.steps] if self.policy == named.PPO else None
        task = task_to_json(self.task, portable=True)
        # Unused options are left out, so that a release with more options still finds stored results.
        options = {name: value for name, value in task["options"].items() if value is not None}
        settings = [
            _REVISION,
            task["env_id"],
            options,
            policy,
            self.frames,
            self.seed,
            training,
            self.interference,
        ]
        return hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()[:20]


def usual_frames(scenario: Scenario) -> int:
    """Enough for a policy with no violations to be seen to meet the target."""
    run = max(derived.channel_memory_frames(scenario), _TYPICAL_RUN_FRAMES)
    needed = min(_RUNS_AT_TARGET * run / min(scenario.violation_prob), _MOST_FRAMES)
    least = _ONE_USER_FRAMES if len(scenario.users) == 1 else _SEVERAL_USERS_FRAMES
    return int(max(least, np.ceil(needed / 1e6) * 1e6))


def run_job(job: Job) -> Result:
    """Never raises: a run that fails says why, and the others go on."""
    with _ONE_AT_A_TIME, threadpool_limits(1), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The agent was trained on")  # The commands say so themselves.
        try:
            with one_torch_thread() if job.needs_torch else contextlib.nullcontext():
                return {"status": "ok"} | _measure(job)
        except InfeasibleError as error:
            return {"status": "infeasible", "reason": str(error), "max_load_kbps": list(error.max_load_kbps)}
        except Exception as error:
            return failure(error)


def failure(error: BaseException) -> Result:
    return {"status": "failed", "reason": " ".join(f"{type(error).__name__}: {error}".split())}


def _measure(job: Job) -> Result:
    if job.policy == named.FLOOR:
        return find_floor(job.task.scenario)._asdict()
    if job.policy == named.OPTIMAL:
        return optimal_time_sharing(named.baseline_env(job.task), interference=job.interference)._asdict()
    env = make_env(job.task)
    if isinstance(job.policy, AgentFile):
        policy = job.policy.policy()
    elif job.policy == named.PPO:
        policy = dmimo_agents.train(env, job.training_seed, steps=job.steps, check=False)
    else:
        policy, env = named.ready_policy(job.policy, job.task)
    report = evaluate(policy, env, job.frames, job.seed, interference=job.interference, progress=False)
    return report.to_dict() | ({"tightening": policy.tightening} if job.label.endswith(named.TIGHTENED) else {})
