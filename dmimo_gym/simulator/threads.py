"""Split a kernel's blocks over threads. Kernels release the GIL, and blocks are independent."""

import functools
import itertools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait

MAX_THREADS = 256


def split_blocks(blocks: int, threads: int) -> list[tuple[int, int]]:
    """The first block and the end of each thread's part."""
    parts = min(threads, blocks)
    return list(itertools.pairwise(blocks * part // parts for part in range(parts + 1)))


def run_parts(work: Callable[[int], None], parts: int) -> None:
    """Call `work` with each part's index. The calling thread takes the first."""
    pool = _pool(os.getpid())
    others = [pool.submit(work, part) for part in range(1, parts)]
    try:
        work(0)
    finally:
        wait(others)
    for other in others:
        other.result()


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, because threads do not survive a fork. Threads start only as they are needed."""
    return ThreadPoolExecutor(MAX_THREADS, thread_name_prefix="dmimo")
