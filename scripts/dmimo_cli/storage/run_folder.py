"""The folder that `dmimo train` writes. docs/training.md describes the format."""

import contextlib
import itertools
import platform
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dmimo_cli.storage import files
from dmimo_gym.scenario import Task, task_from_json, task_to_json

if TYPE_CHECKING:
    from dmimo_agents.trainers import AnyTraining

FORMAT_VERSION = 1
MODEL, SETTINGS, CURVE, PLOT, RESULTS = (
    "model.zip",
    "run.json",
    "curve.csv",
    "learning_curve.png",
    "results.json",
)
TENSORBOARD = "tensorboard"
_RUNS = Path("runs")
_PACKAGES = ("dmimo-gym", "gymnasium", "numba", "numpy", "scipy", "stable-baselines3", "torch")


def check_folder(out: Path | None, overwrite: bool) -> None:
    if out is not None and out.is_dir() and any(out.iterdir()) and not overwrite:
        raise FileExistsError(f"{out} is not empty. Choose another --out, or pass --overwrite to replace its run.")
    files.require_writable(out or _RUNS)


def new_folder(name: str) -> Path:
    """The first free one of runs/NAME-1, runs/NAME-2 and so on."""
    for number in itertools.count(1):
        with contextlib.suppress(FileExistsError):
            (_RUNS / f"{name}-{number}").mkdir()
            break
    return _RUNS / f"{name}-{number}"


def save_run(folder: Path, task: Task, seed: int, training: "AnyTraining", interrupted: bool) -> None:
    """Write the model, its settings and its curve."""
    model = training.finish()
    with files.atomic(folder / MODEL) as temporary:
        model.save(temporary)
    settings = {
        "format_version": FORMAT_VERSION,
        **task_to_json(task),
        "seed": seed,
        "steps": model.num_timesteps,
        "interrupted": interrupted,
        "recipe": training.recipe.to_json(),
        "penalty_weights": training.penalty_weights,
        "versions": {"python": platform.python_version()} | {name: metadata.version(name) for name in _PACKAGES},
    }
    files.write_json(folder / SETTINGS, settings)
    columns = list(dict.fromkeys(["steps", "usage", "violation_rate", "reward", task.family.cost]))
    files.write_csv(
        folder / CURVE,
        columns,
        ({name: getattr(point, name) for name in columns} for point in training.curve),
    )
    for stale in (PLOT, RESULTS):  # Those of an overwritten run describe another model.
        (folder / stale).unlink(missing_ok=True)


def find_model(path: Path) -> tuple[Path, Task | None]:
    """The model file of a run folder or a file, and the task that it was trained on, where a run folder tells."""
    if path.is_dir():
        if not (path / SETTINGS).is_file() or not (path / MODEL).is_file():
            raise FileNotFoundError(f"{path} is not a run folder: it needs {SETTINGS} and {MODEL}.")
        path = path / MODEL
    if not path.exists() and Path(f"{path}.zip").is_file():  # Stable-Baselines3 adds the suffix when it saves.
        path = Path(f"{path}.zip")
    if not path.is_file():
        raise FileNotFoundError(f"There is no run folder or model file at {path}.")
    if path.name != MODEL or not path.with_name(SETTINGS).is_file():
        return path, None
    settings = read_settings(path.parent)
    try:
        return path, task_from_json(settings)
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"The scenario in {path.with_name(SETTINGS)} cannot be restored: {error}") from error


def read_settings(folder: Path) -> dict[str, Any]:
    return files.read_versioned_json(folder / SETTINGS, "run", FORMAT_VERSION)
