"""Which stored results a later correction has outdated. Only those are made again."""

from dmimo_cli.policies import named
from dmimo_cli.policies.agent_files import AgentFile
from dmimo_cli.runner.job import Job, Result
from dmimo_gym.scenario import derived

# It is stored with each result. Raise it with a correction, and say below what that outdates.
REVISION = 2


def is_outdated(job: Job, result: Result, revision: int) -> bool:
    return revision < 2 and result["status"] == "ok" and _was_wrong_in_revision_1(job, result)


def _was_wrong_in_revision_1(job: Job, result: Result) -> bool:
    scenario, verdict = job.task.scenario, result.get("verdict")
    if job.policy == named.FLOOR:  # It ignored the data that may be dropped, and could fail to converge.
        return True
    if isinstance(job.policy, AgentFile) and job.policy.may_need_more_than_raw_observations():
        return True
    if verdict == "undecided":  # A settled queue could be taken for a growing one.
        return any(high == 1 for _, high in result["violation_ci"])
    if job.policy == "QueueAware" and verdict == "misses":  # Its trials were too short for the target.
        return True
    # `meets` ignored the late share of packets, and queues that wander too slowly. Only a user's agent can do that.
    return verdict == "meets" and (derived.has_packets(scenario) or isinstance(job.policy, AgentFile))
