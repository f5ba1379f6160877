"""The optional training libraries: whether they are there, and their threads."""

import contextlib
import importlib
from collections.abc import Iterator


def require_train_extra(*modules: str) -> None:
    for module in ("torch", "stable_baselines3", *modules):
        try:
            importlib.import_module(module)
        except ImportError as error:
            raise ImportError(
                f"This needs {module}, which comes with the train extra of dmimo-gym. "
                "In a clone of the project, run: pip install '.[train]'"
            ) from error


@contextlib.contextmanager
def one_torch_thread() -> Iterator[None]:
    """On networks this small a second thread gains little, and on a busy machine it costs a factor of ten."""
    require_train_extra()
    import torch

    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
