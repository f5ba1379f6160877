"""The folder that `dmimo train` writes. docs/training.md describes the format."""

import contextlib
import itertools
import platform
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dmimo_agents import tensor_file
from dmimo_agents.files import AGENT_FILE, MODEL_FILES, ZIP_FILE
from dmimo_agents.recipe import SETTINGS as NAMES
from dmimo_agents.recipe import STEERED
from dmimo_cli.storage import files
from dmimo_gym.atomic import atomic, remove_leftovers
from dmimo_gym.core.task import Task, task_from_json, task_to_json
from dmimo_gym.locks import exclusive

if TYPE_CHECKING:
    from dmimo_agents.training import BaseTrainer

# Version 2 has an exported agent in place of the zip. A run is written in the oldest version that can hold it.
ZIP_VERSION, FORMAT_VERSION = 1, 2
SETTINGS, CURVE, PLOT, RESULTS = "run.json", "curve.csv", "learning_curve.png", "results.json"
CHECKPOINT, TENSORBOARD, _LOCK = "checkpoint.safetensors", "tensorboard", ".lock"
_RUNS = Path("runs")
_PACKAGES = ("dmimo-gym", "gymnasium", "numba", "numpy", "scipy", "stable-baselines3", "torch")


def check_folder(out: Path | None, overwrite: bool) -> None:
    if out is not None and out.is_dir() and any(each.name != _LOCK for each in out.iterdir()) and not overwrite:
        resume = ", or use --resume to go on with it" if (out / CHECKPOINT).exists() else ""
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
    with contextlib.ExitStack() as stack:
        try:
            stack.enter_context(exclusive(folder / _LOCK))
        except BlockingIOError:
            raise OSError(f"Another process is writing the run in {folder}. Wait for it, or stop it.") from None
        yield


@files.uninterrupted()
def save_run(folder: Path, task: Task, seed: int, trainer: "BaseTrainer", about: dict[str, Any]) -> None:
    """The checkpoint needs no other file. It is written first, and removed last when the run is finished."""
    recipe, steps = trainer.recipe, trainer.steps
    model, other, version = (
        (AGENT_FILE, ZIP_FILE, FORMAT_VERSION) if recipe.policy == STEERED else (ZIP_FILE, AGENT_FILE, ZIP_VERSION)
    )
    run = {"format_version": version, **task_to_json(task), "seed": seed, "steps": steps, **about}
    run |= {"interrupted": steps < recipe.steps, "planned_steps": recipe.steps, "mixed": recipe.mixed}
    if run["interrupted"]:
        again = {
            "all_settings": {name: getattr(recipe, name) for name in NAMES},
            "update_frames": trainer.update_frames,
        }
        again |= {"portable_options": task_to_json(task, portable=True)["options"]}
        with atomic(folder / CHECKPOINT) as temporary:
            temporary.write_bytes(
                tensor_file.CHECKPOINT.to_bytes(trainer.state, run | again, tensor_file.CHECKPOINT.newest)
            )
    with atomic(folder / model) as temporary:
        trainer.model.save(temporary)
    columns = list(dict.fromkeys(["steps", "usage", "violation_rate", "reward", task.scenario.cost, "penalty"]))
    files.write_csv(
        folder / CURVE, columns, ({name: getattr(each, name) for name in columns} for each in trainer.curve)
    )
    versions = {"python": platform.python_version()} | {name: metadata.version(name) for name in _PACKAGES}
    run |= {"recipe": recipe.to_json(), "penalty_weights": trainer.penalty_weights, "versions": versions}
    files.write_json(folder / SETTINGS, run)
    for stale in (other, PLOT, RESULTS):  # They belong to an earlier model.
        with contextlib.suppress(PermissionError):  # A viewer on Windows may have the plot open.
            (folder / stale).unlink(missing_ok=True)
    if not run["interrupted"]:
        (folder / CHECKPOINT).unlink(missing_ok=True)
    remove_leftovers(folder, (CHECKPOINT, *MODEL_FILES, CURVE, SETTINGS))


def find_model(path: Path) -> tuple[Path, Task | None]:
    """The model file of a run folder or a file, and the task that it was trained on, where a run folder tells."""
    if path.is_dir():
        model = path / (AGENT_FILE if (path / AGENT_FILE).is_file() and not (path / ZIP_FILE).is_file() else ZIP_FILE)
        if not (path / SETTINGS).is_file() or not model.is_file():
            raise FileNotFoundError(f"{path} is not a run folder: it needs {SETTINGS} and {ZIP_FILE}.")
        path = model
    if not path.exists() and Path(f"{path}.zip").is_file():  # Stable-Baselines3 adds the suffix when it saves.
        path = Path(f"{path}.zip")
    if not path.is_file():
        raise FileNotFoundError(f"There is no run folder or model file at {path}.")
    if path.name not in MODEL_FILES or not path.with_name(SETTINGS).is_file():
        return path, None
    settings = read_settings(path.parent)
    try:
        return path, task_from_json(settings)
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"The scenario in {path.with_name(SETTINGS)} cannot be restored: {error}") from error


def read_settings(folder: Path) -> dict[str, Any]:
    return files.read_versioned_json(folder / SETTINGS, "run", FORMAT_VERSION)
