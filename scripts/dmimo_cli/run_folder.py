"""The folder that `dmimo train` writes. docs/training.md describes the format."""

import dataclasses
import itertools
import platform
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dmimo_cli import files
from dmimo_cli.tasks import task_from_json, task_to_json
from dmimo_gym.envs.task import Task

if TYPE_CHECKING:
    from dmimo_agents.training import Training

FORMAT_VERSION = 1
MODEL, SETTINGS, CURVE, PLOT, RESULTS = "model.zip", "run.json", "curve.csv", "learning_curve.png", "results.json"
TENSORBOARD = "tensorboard"
_PACKAGES = ("dmimo-gym", "gymnasium", "numba", "numpy", "scipy", "stable-baselines3", "torch")


def claim_folder(out: Path | None, name: str, overwrite: bool) -> Path:
    """The folder for a new run. Without `out`, the first free one of runs/NAME-1, runs/NAME-2 and so on."""
    if out is not None:
        if out.is_dir() and any(out.iterdir()) and not overwrite:
            raise FileExistsError(f"{out} is not empty. Choose another --out, or pass --overwrite to replace its run.")
        files.require_writable(out)
        return out
    files.require_writable(Path("runs"))
    for number in itertools.count(1):
        try:
            Path("runs", f"{name}-{number}").mkdir()
            break
        except FileExistsError:
            continue
    return Path("runs", f"{name}-{number}")


def save_run(folder: Path, task: Task, seed: int, training: "Training", interrupted: bool) -> Any:
    """Write the model, its settings and its curve, and return the model."""
    model = training.finish()
    with files.atomic(folder / MODEL) as temporary:
        model.save(temporary)
    settings = {
        "format_version": FORMAT_VERSION,
        **task_to_json(task),
        "seed": seed,
        "steps": model.num_timesteps,
        "interrupted": interrupted,
        "recipe": dataclasses.asdict(training.recipe),
        "versions": {"python": platform.python_version()} | {name: metadata.version(name) for name in _PACKAGES},
    }
    files.write_json(folder / SETTINGS, settings)
    files.write_csv(folder / CURVE, ("steps", "usage", "violation_rate", "reward"), (point._asdict() for point in training.curve))
    for stale in (PLOT, RESULTS):  # Those of an overwritten run describe another model.
        (folder / stale).unlink(missing_ok=True)
    return model


def find_agent(path: Path) -> tuple[Path, Task | None]:
    """The model file of a run folder or a zip, and the task that it was trained on, where that is known."""
    if path.is_dir():
        if not (path / SETTINGS).is_file() or not (path / MODEL).is_file():
            raise FileNotFoundError(f"{path} is not a run folder: it needs {SETTINGS} and {MODEL}.")
        return path / MODEL, _read_task(path / SETTINGS)
    if not path.exists() and Path(f"{path}.zip").is_file():  # Stable-Baselines3 adds the suffix when it saves.
        path = Path(f"{path}.zip")
    if not path.is_file():
        raise FileNotFoundError(f"There is no run folder or model file at {path}.")
    in_run_folder = path.name == MODEL and path.with_name(SETTINGS).is_file()
    return path, _read_task(path.with_name(SETTINGS)) if in_run_folder else None


def _read_task(path: Path) -> Task:
    settings = files.read_versioned_json(path, "run", FORMAT_VERSION)
    try:
        return task_from_json(settings)
    except (KeyError, TypeError, AttributeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: {error!r}") from error
