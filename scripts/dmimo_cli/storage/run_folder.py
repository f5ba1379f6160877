"""The folder that `dmimo train` writes. docs/training.md describes the format."""

import contextlib
import itertools
import platform
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

import filelock

from dmimo_agents import tensor_file
from dmimo_agents.training.recipe import SETTINGS as NAMES
from dmimo_agents.training.recipe import STEERED
from dmimo_agents.training.start import AGENT, MODELS, ZIP
from dmimo_cli.storage import files
from dmimo_gym.scenario import Task, task_from_json, task_to_json

if TYPE_CHECKING:
    from dmimo_agents.training.base import BaseTrainer

# Version 2 has an exported agent in place of the zip. A run is written in the oldest version that can hold it.
ZIP_VERSION, FORMAT_VERSION = 1, 2
SETTINGS, CURVE, PLOT, RESULTS = "run.json", "curve.csv", "learning_curve.png", "results.json"
CHECKPOINT, TENSORBOARD, _LOCK = "checkpoint.safetensors", "tensorboard", ".lock"
_RUNS = Path("runs")
_PACKAGES = ("dmimo-gym", "gymnasium", "numba", "numpy", "scipy", "stable-baselines3", "torch")


def check_folder(out: Path | None, overwrite: bool) -> None:
    if out is not None and out.is_dir() and any(each.name != _LOCK for each in out.iterdir()) and not overwrite:
        resume = ", or use --resume to go on with it" * (out / CHECKPOINT).exists()
        raise FileExistsError(
            f"{out} is not empty. Choose another --out, or pass --overwrite to replace its run{resume}."
        )
    files.require_writable(out or _RUNS)


def new_folder(name: str) -> Path:
    """The first free one of runs/NAME-1, runs/NAME-2 and so on."""
    for number in itertools.count(1):
        with contextlib.suppress(FileExistsError):
            (_RUNS / f"{name}-{number}").mkdir()
            break
    return _RUNS / f"{name}-{number}"


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The operating system holds the lock, so a killed process leaves none behind."""
    lock = filelock.FileLock(folder / _LOCK, timeout=0)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise OSError(f"Another process is writing the run in {folder}. Wait for it, or stop it.") from None
    try:
        yield
    finally:
        with contextlib.suppress(OSError):  # Windows cannot remove it yet, and does so itself.
            (folder / _LOCK).unlink()
        lock.release()


@files.uninterrupted()
def save_run(folder: Path, task: Task, seed: int, trainer: "BaseTrainer", about: dict[str, Any]) -> None:
    """The checkpoint needs no other file. It is written first, and removed last when the run is finished."""
    recipe, steps = trainer.recipe, trainer.steps
    model, other, version = (AGENT, ZIP, FORMAT_VERSION) if recipe.policy == STEERED else (ZIP, AGENT, ZIP_VERSION)
    run = {"format_version": version, **task_to_json(task), "seed": seed, "steps": steps, **about}
    run |= {"interrupted": steps < recipe.steps, "planned_steps": recipe.steps, "mixed": recipe.mixed}
    if run["interrupted"]:
        again = {
            "all_settings": {name: getattr(recipe, name) for name in NAMES},
            "update_frames": trainer.update_frames,
        }
        again |= {"portable_options": task_to_json(task, portable=True)["options"]}
        with files.atomic(folder / CHECKPOINT) as temporary:
            temporary.write_bytes(
                tensor_file.CHECKPOINT.to_bytes(trainer.state, run | again, tensor_file.CHECKPOINT.newest)
            )
    with files.atomic(folder / model) as temporary:
        trainer.model.save(temporary)
    columns = list(dict.fromkeys(["steps", "usage", "violation_rate", "reward", task.family.cost, "penalty"]))
    files.write_csv(
        folder / CURVE, columns, ({name: getattr(each, name) for name in columns} for each in trainer.curve)
    )
    versions = {"python": platform.python_version()} | {name: metadata.version(name) for name in _PACKAGES}
    run |= {"recipe": recipe.to_json(), "penalty_weights": trainer.penalty_weights, "versions": versions}
    files.write_json(folder / SETTINGS, run)
    # The first three belong to an earlier model.
    for stale in (other, PLOT, RESULTS, *[CHECKPOINT] * (not run["interrupted"])):
        (folder / stale).unlink(missing_ok=True)
    files.remove_leftovers(folder, (CHECKPOINT, *MODELS, CURVE, SETTINGS))


def find_model(path: Path) -> tuple[Path, Task | None]:
    """The model file of a run folder or a file, and the task that it was trained on, where a run folder tells."""
    if path.is_dir():
        model = path / (AGENT if (path / AGENT).is_file() and not (path / ZIP).is_file() else ZIP)
        if not (path / SETTINGS).is_file() or not model.is_file():
            raise FileNotFoundError(f"{path} is not a run folder: it needs {SETTINGS} and {ZIP}.")
        path = model
    if not path.exists() and Path(f"{path}.zip").is_file():  # Stable-Baselines3 adds the suffix when it saves.
        path = Path(f"{path}.zip")
    if not path.is_file():
        raise FileNotFoundError(f"There is no run folder or model file at {path}.")
    if path.name not in MODELS or not path.with_name(SETTINGS).is_file():
        return path, None
    settings = read_settings(path.parent)
    try:
        return path, task_from_json(settings)
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"The scenario in {path.with_name(SETTINGS)} cannot be restored: {error}") from error


def read_settings(folder: Path) -> dict[str, Any]:
    return files.read_versioned_json(folder / SETTINGS, "run", FORMAT_VERSION)
