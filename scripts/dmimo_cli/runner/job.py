"""One run: a policy on a task, and the plain record of what came out."""

import contextlib
import dataclasses
import functools
import hashlib
import json
import pickle
import threading
import traceback
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Self, cast

import numpy as np
from threadpoolctl import threadpool_limits

from dmimo_agents.extra import one_torch_thread
from dmimo_agents.files import shipped_digest
from dmimo_baselines import InfeasibleError, optimal_time_sharing, usage_floor
from dmimo_baselines.baseline import Baseline
from dmimo_baselines.cache import ignoring_the_cache
from dmimo_cli.policies import named
from dmimo_cli.policies.agent_files import AgentFile
from dmimo_cli.policies.entries import Entry, PolicyFactory, label_of, ready
from dmimo_cli.policies.learners import Learner, NoPolicyError
from dmimo_cli.runner.counting import FrameCounter
from dmimo_cli.runner.isolation import LostRunError, Watchdog, is_users_code, run_isolated
from dmimo_cli.runner.learning import TRIAL_SEED, default_time_limit, learned, trained, trial_frames
from dmimo_cli.runner.study import Study
from dmimo_cli.tasks import make_env
from dmimo_gym import evaluate, record
from dmimo_gym.arrays import Floats
from dmimo_gym.core.own_code import Code, pack
from dmimo_gym.core.task import Task, task_to_json
from dmimo_gym.evaluation.behaviour import Behaviour, behaviour_of, behaviour_of_stages
from dmimo_gym.evaluation.policies import seeded_generators
from dmimo_gym.evaluation.report import target_used

# What a worker sends back, and what is stored: plain JSON. `Result` reads it.
Record = dict[str, Any]
# These options are in every key. Later ones enter it only when they are used, so that stored results are still found.
_SHARED = "stations users station_antennas load_kbps delay_ms violation_prob frame_ms bandwidth_hz observation"
_PAPERS = "user_antennas p_ref kappa path_loss_exponent unit_gain_distance_m carrier_ghz noise_power"
_FIRST_OPTIONS = {"paper": f"{_SHARED} {_PAPERS}".split(), "cell-free": _SHARED.split()}
_TOO_LARGE = ("by_layout", "batch_metrics")  # Of a report, to be stored.
_MOST_WARNINGS, _PROBED_FRAMES = 5, 200
_TRADE_OFF_SHARE = 4  # A rule's other settings are measured on one part in so many of the frames.
# Training seeds torch and NumPy for the whole process, so a worker with several threads takes turns.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class Job:
    task: Task
    policy: Entry | Learner
    study: Study  # Without `frames`, it runs until the verdict is clear.
    training_seed: int = 0
    trade_off: bool = False  # Whether a rule is also measured at a few settings around its own.
    # A run that will be stored notes the behaviour of the user's code too. One that checks a stored run does only that.
    notes_behaviour: bool = False
    measures: bool = True

    @property
    def label(self) -> str:
        return self.policy.name if isinstance(self.policy, Learner) else label_of(self.policy, self.task)

    @property
    def has_learner(self) -> bool:
        return isinstance(self.policy, Learner)

    @property
    def needs_torch(self) -> bool:
        return not self.policy.is_portable if isinstance(self.policy, AgentFile) else named.is_trained(self.policy)

    @property
    def has_own_policy(self) -> bool:
        """A zip counts, since its pickles can name classes of the user's."""
        return isinstance(self.policy, Code) or (isinstance(self.policy, AgentFile) and self.needs_torch)

    @property
    def has_own_code(self) -> bool:
        return self.has_own_policy or bool(self.task.scenario.own_stages)

    @property
    def code_digest(self) -> str | None:
        """Of the user's own code in this run: the policy factory or the learner, and then the stages."""
        digests = [self.policy.digest] if isinstance(self.policy, Code) else []
        return " ".join([*digests, *(stage.digest for stage in self.task.scenario.own_stages.values())]) or None

    @functools.cached_property
    def key(self) -> str:
        """A digest of the settings. Own code counts by its name, so that a sweep goes on when it changes."""
        return self.key_with({})

    def key_with(self, earlier_agents: Mapping[str, str]) -> str:
        """The key under a release that shipped the agents with these digests."""
        if isinstance(self.policy, AgentFile):
            policy = hashlib.sha256(self.policy.content + self.policy.statistics).hexdigest()
        elif isinstance(self.policy, PolicyFactory):
            policy = f"policy factory {self.policy.name}"
        elif isinstance(self.policy, Learner):
            policy = f"learner {self.policy.name}"
        elif self.policy == named.SHIPPED:
            policy = earlier_agents.get(self.task.env_id) or shipped_digest(self.task.env_id)
        elif self.policy == named.GRAPH_PPO:
            policy = earlier_agents.get(named.GRAPH_PPO, "the learner graph_ppo")
        else:
            policy = self.policy
        study = self.study
        training = [self.training_seed, study.steps] if named.is_trained(self.policy) or self.has_learner else None
        task, declared = task_to_json(self.task, portable=True), self.task.declared_options
        options = {
            name: value
            for name, value in task["options"].items()
            if value is not None
            and (name in _FIRST_OPTIONS[self.task.scenario.family] or value != declared[name].default)
        }
        options |= {name: f"own {stage.name}" for name, stage in self.task.scenario.own_stages.items()}
        settings = [
            1,  # Corrections do not change a key. `store.py` says which stored results they outdate.
            task["env_id"],
            options,
            policy,
            study.frames,
            study.seed,
            training,
            study.interference,
        ]
        if study.layouts or self.trade_off:
            settings += [study.layouts, self.trade_off]
        if not study.deterministic:
            settings.append("sampled")
        if study.metric and self.has_learner:  # Its curve shows it.
            settings.append(study.metric)
        return hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()[:20]

    def afresh(self, fresh: bool) -> Self:
        return dataclasses.replace(self, study=dataclasses.replace(self.study, fresh=fresh))


def run_job(job: Job) -> Record:
    """Never raises: a run that fails says why, and the others go on. A worker's warnings come with the result."""
    if not job.has_learner:
        return _guarded(partial(_run, job), job)
    try:
        limit_s = job.study.time_limit or default_time_limit(job.study.steps or 0)
        return dict(run_isolated(partial(_run_learner, job), limit_s))
    except LostRunError as error:
        return {"status": "failed", "reason": str(error)}


def _guarded(run: Callable[[Record], Record], job: Job) -> Record:
    """`run` gets a record for what must outlast an error."""
    noted: Record = {}
    with _ONE_AT_A_TIME, threadpool_limits(1), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default", UserWarning)
        warnings.filterwarnings("ignore", "The agent was trained on another")  # The commands say so themselves.
        try:
            with contextlib.ExitStack() as stack:
                if job.needs_torch:
                    stack.enter_context(one_torch_thread())
                if job.study.fresh:
                    stack.enter_context(ignoring_the_cache())
                result = {"status": "ok"} | run(noted)
        except InfeasibleError as error:
            return {"status": "infeasible", "reason": str(error), "max_load_kbps": list(error.max_load_kbps)} | noted
        except (Exception, SystemExit) as error:
            is_fatal = {"is_fatal": True} if isinstance(error, NoPolicyError) else {}
            return failure(error, with_line=job.code_digest is not None) | noted | is_fatal
    messages = list(dict.fromkeys(str(each.message) for each in caught if issubclass(each.category, UserWarning)))
    return result | noted | ({"warnings": messages[:_MOST_WARNINGS]} if messages else {})


def failure(error: BaseException, with_line: bool = False) -> Record:
    own = [each for each in traceback.extract_tb(error.__traceback__) if is_users_code(each.filename)]
    where = f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own and with_line else ""
    notes = " ".join(getattr(error, "__notes__", ()))
    return {"status": "failed", "reason": " ".join(f"{type(error).__name__}: {error}{where} {notes}".split())}


def _run(job: Job, noted: Record) -> Record:
    """The behaviour goes into `noted`, where it outlasts an error."""
    if job.notes_behaviour and job.task.scenario.own_stages and not job.has_own_policy:
        noted["behaviour"] = behaviour_of_stages(job.task)
    job = dataclasses.replace(job, task=job.task.with_unused_stages())
    with contextlib.ExitStack() as stack:
        own = stack.enter_context(_ready(job)) if job.has_own_policy else None
        if own and job.notes_behaviour:
            noted["behaviour"] = _behaviour_of_own(job, own[0])
        return _measure(job, own) if job.measures else {}


def _run_learner(job: Job, watchdog: Watchdog) -> Record:
    """A job that does not measure is a trial: it learns briefly, and notes only its behaviour."""
    learner, budget, task = cast(Learner, job.policy), cast(int, job.study.steps), job.task
    frames, seed = (budget, job.training_seed) if job.measures else (trial_frames(budget), TRIAL_SEED)

    def run(noted: Record) -> Record:
        counter = FrameCounter(task.with_unused_stages(), budget, seed, job.study.metric)
        env = make_env(task.with_unused_stages())
        with learned(learner, counter, frames, seed, watchdog, noted) as policy:
            watchdog.limit_each_step(env)
            if job.measures:
                return _measure(job, (policy, env))
            own = behaviour_of(env, policy, job.study.deterministic)
            return {"behaviour": own and [*own, counter.frames, sum(point["cost"] for point in counter.curve())]}

    return _guarded(run, job)


@contextlib.contextmanager
def _ready(job: Job) -> Iterator[tuple[Any, Any]]:
    """The policy, and the environment to run it on."""
    if named.is_trained(job.policy):
        yield trained(job.policy, job.task, job.training_seed, job.study.steps), make_env(job.task)
        return
    assert not isinstance(job.policy, Learner)
    # A policy factory may draw its weights, or train.
    with seeded_generators(job.training_seed), ready(job.policy, job.task, job.training_seed) as made:
        yield made


def _behaviour_of_own(job: Job, policy: Any) -> Behaviour | None:
    """With the stages. It is that of a copy, since a policy may keep a state that must not reach its evaluation."""
    env = make_env(job.task.with_unused_stages())
    with contextlib.ExitStack() as stack:
        try:
            twin = pickle.loads(pack(policy)[0])
        except Exception:  # Pickling can raise nearly anything. The factory then makes a second one.
            twin, _ = stack.enter_context(_ready(job))
        return behaviour_of(env, twin, job.study.deterministic)


def _measure(job: Job, made: tuple[Any, Any] | None) -> Record:
    study = job.study
    if job.policy == named.LOWER_BOUND:
        bound = usage_floor(make_env(job.task))
        return {"usage": float(bound)} | vars(bound)
    if job.policy == named.OPTIMAL:
        return optimal_time_sharing(named.baseline_env(job.task), interference=study.interference)._asdict()
    with contextlib.ExitStack() as stack:
        policy, env = made or stack.enter_context(_ready(job))
        run = partial(evaluate, env=env, seed=study.seed, deterministic=study.deterministic, progress=False)
        report = run(policy, frames=study.frames, interference=study.interference, layouts=study.layouts)
        result = {name: value for name, value in report.to_dict().items() if name not in _TOO_LARGE}
        if study.metric:
            result |= {"metric": study.metric, "batch_metric": report.batch_metrics[study.metric].tolist()}
        result |= {"by_hour": by_hour(report.by_layout, job.task)} if report.by_period and report.by_layout else {}
        if (
            job.trade_off
            and not (report.by_period or study.metric)
            and isinstance(policy, Baseline)
            and (neighbours := policy._neighbours())
        ):
            targets = job.task.scenario.violation_prob
            others = (run(each, frames=-(-report.frames // _TRADE_OFF_SHARE)) for each in neighbours)
            result["trade_off"] = [
                [each.power_w, (target_used(vars(each), targets) * targets).tolist()] for each in others
            ]
        if isinstance(policy, Baseline):
            result |= {"actions": ", ".join(left)} if (left := policy._left_as_usual()) else {}
        else:
            result |= _kind_of_actions(policy, env, study.deterministic)
        if isinstance(job.policy, str) and not isinstance(policy, Baseline):
            result["builds_on"] = getattr(getattr(policy, "policy", policy), "builds_on", None)
    is_tightened = isinstance(job.policy, str) and job.policy.endswith(named.TIGHTENED)
    return result | ({"tightening": policy.tightening} if is_tightened else {})


def _kind_of_actions(policy: Any, env: Any, deterministic: bool) -> Record:
    """A row says which it took, if the policy has both."""
    if hasattr(policy, "predict"):
        likeliest, sampled = (record(policy, env, _PROBED_FRAMES, deterministic=each) for each in (True, False))
        if not np.array_equal(likeliest["action"], sampled["action"]):
            return {"actions": "deterministic" if deterministic else "sampled"}
    if not deterministic:
        warnings.warn("It acted the same when it was asked to sample.", stacklevel=1)
    return {}


def by_hour(by_layout: dict[str, Floats], task: Task) -> dict[str, Any]:
    """For each hour that has a layout: its start, the watts, and each user's violation rate, pooled with its likes."""
    hours, index = np.unique(by_layout["hour"].astype(np.int64), return_inverse=True)
    in_hour = (np.arange(len(hours))[:, None] == index).astype(np.float64)
    group, present = task.scenario.user_classes, by_layout["present_share"]
    is_alike = group[:, None] == group
    late, frames = (in_hour @ each @ is_alike for each in (by_layout["violation_rate"] * present, present))
    return {
        "hour": hours.tolist(),
        "power_w": (in_hour @ by_layout["power_w"] / in_hour.sum(axis=1)).tolist(),
        "violation_rate": (late / np.maximum(frames, 1e-300)).tolist(),
    }
