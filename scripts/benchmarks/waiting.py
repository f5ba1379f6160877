"""What a new user waits for, in processor time. `make bench BEFORE=folder` compares it with another checkout."""

import os
import re
import resource
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.timing import Row

_FIRST_STEP = """
import gymnasium as gym, dmimo_gym
env = gym.make("DMIMO-{}-v0")
env.reset(seed=0)
env.step(env.action_space.sample())
"""
_SETTING_UP = """
import gymnasium as gym
from dmimo_baselines import PBSBDPT, QueueAware, SwitchOff
paper, cell_free = gym.make("DMIMO-MultiUser-v0"), gym.make("DMIMO-CellFree-v0")
PBSBDPT(paper), QueueAware(paper), SwitchOff(cell_free), QueueAware(cell_free)
"""


def waiting() -> Iterator[Row]:
    checkouts = [Path(__file__).parents[2], *map(Path, filter(None, [os.environ.get("BEFORE")]))]
    for name, *seconds in zip(
        (
            "SingleUser: the first reset and step after an install",
            "CellFree: the first reset and step after an install",
            "The README's example after an install",
            "Setting up four baselines again, in a new process",
        ),
        *map(_waits, checkouts),
        strict=True,
    ):
        beside = f"{seconds[0] / seconds[1]:.2f} times the {seconds[1]:.1f} s of BEFORE" if seconds[1:] else ""
        yield name, f"{seconds[0]:.1f} s", "", beside


def _waits(checkout: Path) -> list[float]:
    readme = (Path(__file__).parents[2] / "README.md").read_text(encoding="utf-8")  # Both checkouts run ours.
    example = re.findall(r"```python\n(.*?)```", readme, re.DOTALL)[0]
    runs = [[_FIRST_STEP.format("SingleUser")], [_FIRST_STEP.format("CellFree")], [example], [_SETTING_UP] * 2]
    return [_seconds_of_the_last(checkout, scripts) for scripts in runs]


def _seconds_of_the_last(checkout: Path, scripts: list[str]) -> float:
    """Each has a process of its own. They share caches that start empty."""
    with tempfile.TemporaryDirectory() as folder:
        variables = dict.fromkeys(("NUMBA_CACHE_DIR", "DMIMO_CACHE_DIR"), folder) | {"OMP_NUM_THREADS": "1"}
        variables["PYTHONPATH"] = os.pathsep.join(str(checkout / each) for each in (".", "baselines", "agents"))
        for script in scripts:
            start = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
            subprocess.run(
                [sys.executable, "-P", "-c", script], env=os.environ | variables, check=True, capture_output=True
            )
        return float(sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - start)
