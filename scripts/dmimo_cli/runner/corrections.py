"""Which stored results a later correction has outdated. Only those are made again."""

from dmimo_cli.policies import named
from dmimo_cli.policies.agent_files import AgentFile
from dmimo_cli.runner.job import Job, Result
from dmimo_gym.scenario import derived

# It is stored with each result. Raise it with a correction, and say below what that outdates.
REVISION = 2

# The digests of shipped agents that have been replaced since. The keys of their stored results hold these.
EARLIER_AGENTS = {
    "DMIMO-Bursty-v0": "905660bc8b5d9804420e30f802c47fed7246a2df82bd4d708f8cec5569f4ac0d",
    "DMIMO-CellFree-v0": "5f76ca12be42a672b0bbeb1fcd947a001a287fad03c56ed1487b1c9919940b9f",
    "DMIMO-Large-v0": "87258163d6718214452dc1283f716a88a4d3804e5a5932abb5e262818b624f73",
    "DMIMO-Mobile-v0": "86d090db6244494f0f1f5de72c946a526007268013db9b6a817763a6c00ecb13",
    "DMIMO-MultiUser-v0": "157dc9f52a076973563f5085636d3e6f6ee79c831df91521955442847cffb69a",
}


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
