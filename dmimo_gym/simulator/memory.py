"""Refuse what cannot fit, before anything is allocated."""

import contextlib
import os
from pathlib import Path

from dmimo_gym.compiled.lanes import FLOAT_LANES, WIDTH, blocks_for
from dmimo_gym.scenario.demand import Demand, delay_frames, has_packets
from dmimo_gym.traffic.queue import DROP_BOUNDS

_ASSUMED_BYTES = 16 * 2**30
_CONTROL_GROUPS, _OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def queue_bytes_per_block(scenario: Demand) -> int:
    ages = int(DROP_BOUNDS * delay_frames(scenario).max()) + 1 if has_packets(scenario) else 0
    return ages * len(scenario.load_kbps) * FLOAT_LANES.itemsize


def copies_in(memory_bytes: int, bytes_per_block: int) -> int:
    """At least one block."""
    return WIDTH * max(memory_bytes // bytes_per_block, 1)


def check_memory(copies: int, bytes_per_block: int, sizes: str, workspace_bytes: int = 0) -> None:
    # The observations and the outcome can take as much again as the state.
    needed, available = 2 * blocks_for(copies) * bytes_per_block + workspace_bytes, available_bytes()
    if needed > available:
        raise ValueError(
            f"num_envs={copies} with {sizes} needs about {needed / 2**30:,.1f} GiB, and this process may use "
            f"{available / 2**30:.1f} GiB. Lower num_envs, or the numbers of antennas."
        )


def available_bytes() -> int:
    """The machine's memory, or the lower limit of a container or a batch job."""
    try:
        import resource

        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), resource.getrlimit(resource.RLIMIT_AS)[0]]
    except (ImportError, AttributeError, ValueError):  # Windows has neither.
        limits = [_ASSUMED_BYTES]
    for path in _limit_files():
        with contextlib.suppress(OSError, ValueError):  # No such file, or "max".
            limits.append(int(path.read_text()))
    return min(limit for limit in limits if limit > 0)


def _limit_files() -> list[Path]:
    """Those of this process's control group and of all above it, in both versions of the interface."""
    try:
        entries = [line.split(":", 2) for line in _OWN_GROUPS.read_text().splitlines()]
    except OSError:
        return []
    files = []
    for _, controllers, group in entries:
        if not controllers or "memory" in controllers.split(","):
            root, name = (
                (_CONTROL_GROUPS / "memory", "memory.limit_in_bytes")
                if controllers
                else (_CONTROL_GROUPS, "memory.max")
            )
            files += [root / folder / name for folder in (Path(group.lstrip("/")), *Path(group.lstrip("/")).parents)]
    return files
