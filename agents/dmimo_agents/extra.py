"""The check for the optional training libraries."""

import importlib


def require_train_extra(*modules: str) -> None:
    for module in ("torch", "stable_baselines3", *modules):
        try:
            importlib.import_module(module)
        except ImportError as error:
            raise ImportError(
                f"This needs {module}, which comes with the train extra of dmimo-gym. "
                "In a clone of the project, run: pip install '.[train]'"
            ) from error
