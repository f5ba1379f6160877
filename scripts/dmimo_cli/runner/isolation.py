"""A run in a process of its own, so that neither a crash nor a hang can take other runs with it."""

import faulthandler
import multiprocessing
import re
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor
from pathlib import Path
from typing import Any

from joblib.externals.loky import ProcessPoolExecutor

from dmimo_gym.arrays import Bools
from dmimo_gym.core.own_code import is_users_own
from dmimo_gym.core.watching import Watcher, watch

# A run's figures then do not depend on how many others run beside it.
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_LEAST_STEP_SECONDS, _EXIT_SECONDS = 20.0, 20.0  # The first step may have to compile.
_PLACE = re.compile(r'File "(.+)", line (\d+)')


class Watchdog(Watcher):
    """It ends this process when its time is up, whatever the process is doing, and writes where that was."""

    def __init__(self, trace: Path, limit_s: float) -> None:
        super().__init__()
        self._file, self._limit_s, self._started = trace.open("w", encoding="utf-8"), limit_s, 0.0

    def start(self, least_s: float = 0.0) -> None:
        self._started = time.monotonic()
        faulthandler.dump_traceback_later(max(self._limit_s, least_s), exit=True, file=self._file)

    def limit_each_step(self, env: Any) -> None:
        """From now on, the time is for one step of `env` or of its copies."""
        self.start(_LEAST_STEP_SECONDS)
        watch(env, self)

    def stepped(self, simulator: Any, outcome: Any, running: Bools) -> None:
        if time.monotonic() > self._started + 1:
            self.start(_LEAST_STEP_SECONDS)

    def limit_the_exit(self) -> None:
        """A thread that was left running would keep the process alive."""
        faulthandler.dump_traceback_later(_EXIT_SECONDS, exit=True, file=self._file)


class LostRunError(RuntimeError):
    """The process ended without a result."""


def run_isolated(work: Callable[[Watchdog], Any], limit_s: float) -> Any:
    """Returns the result of `work`, which gets a watchdog to start."""
    multiprocessing.current_process().daemon = False  # Dask's workers are daemons, which may start no process.
    with tempfile.TemporaryDirectory() as folder:
        trace, executor, is_done = Path(folder, "trace.txt"), ProcessPoolExecutor(1, env=_ONE_THREAD), False
        try:
            result, is_done = executor.submit(_work_with_watchdog, work, trace, limit_s).result(), True
        except BrokenExecutor as error:
            text = trace.read_text(encoding="utf-8", errors="replace") if trace.is_file() else ""
            raise LostRunError(_why_lost(text, str(error), limit_s)) from None
        finally:
            executor.shutdown(kill_workers=not is_done)
    return result


def _work_with_watchdog(work: Callable[[Watchdog], Any], trace: Path, limit_s: float) -> Any:
    watchdog = Watchdog(trace, limit_s)
    result = work(watchdog)
    watchdog.limit_the_exit()
    return result


def _why_lost(trace: str, error: str, limit_s: float) -> str:
    if not trace:
        signal = re.search(r"exit codes of the workers are \{(.+)\}", error)
        code = f", with {signal[1]}" if signal else ""
        return f"Its process crashed or was killed{code}. It may have run out of memory."
    own = [f", in {Path(file).name}, line {line}" for file, line in _PLACE.findall(trace) if is_users_code(file)]
    return (
        f"It was stopped at its time limit of {limit_s:g} s{''.join(own[:1])}. If it was not hanging, raise time_limit."
    )


def is_users_code(file: str) -> bool:
    return is_users_own("", file) and not any(part.startswith("dmimo_") for part in Path(file).parts)
