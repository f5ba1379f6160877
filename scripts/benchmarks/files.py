"""Reading users' files, and the first start after an install."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.timing import Row, Work, peak_mb
from dmimo_gym import Scenario
from dmimo_gym.scenario import SINGLE_USER

_FIRST_STEP = (
    f"import gymnasium as gym; e = gym.make('dmimo_gym:{SINGLE_USER}'); e.reset(); e.step(e.action_space.sample())"
)


def readers() -> Iterator[Row]:
    generator = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        for option, heading, hints, usual in (
            ("arrivals", "time,bytes", "", 200_000),
            ("stations", "x,y", "?near=0,0&count=5", 10_000),
        ):
            costs = []
            for rows in (usual, 10 * usual):
                table = np.column_stack([np.arange(rows) / 1000, generator.integers(60, 1500, rows)])
                np.savetxt(path, table, "%.3f", ",", header=heading, comments="")
                costs.append(_cost(partial(Scenario.single_user, **{option: f"{path}{hints}"})))
            (seconds, peak), (more_seconds, more_peak) = costs
            name = f"{option}, {10 * usual:,} rows / {usual:,}"
            yield (
                f"Time to read {name}",
                f"{more_seconds / seconds:.1f}",
                "≤ 12",
                f"{more_seconds:.2f} against {seconds:.2f} s",
            )
            yield f"Memory to read {name}", f"{more_peak / peak:.1f}", "≤ 12", f"{more_peak:.0f} against {peak:.0f} MB"


def _cost(work: Work) -> tuple[float, float]:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start, peak_mb(work)


def first_start() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        seconds = []
        for _ in range(2):
            start = time.perf_counter()
            subprocess.run(
                [sys.executable, "-c", _FIRST_STEP], env=os.environ | {"NUMBA_CACHE_DIR": folder}, check=True
            )
            seconds.append(time.perf_counter() - start)
    yield "The first reset and step after an install", f"{seconds[0]:.1f} s", "", f"{seconds[1]:.1f} s from then on"
