"""Seed the generators that policies draw from, and put them back afterwards."""

import contextlib
import copy
import random
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
from gymnasium import spaces


@contextlib.contextmanager
def seeded_generators(seed: int, *owners: Any) -> Iterator[None]:
    """The global ones of Python, NumPy and torch, and those of the `owners`' action spaces."""
    seed = int(np.random.SeedSequence(seed).generate_state(1)[0])
    with contextlib.ExitStack() as stack:
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state(legacy=False))  # noqa: NPY002
        random.seed(seed)
        np.random.seed(seed)  # noqa: NPY002
        if torch := sys.modules.get("torch"):  # A policy that uses it has imported it.
            stack.enter_context(torch.random.fork_rng(range(torch.cuda.device_count() * torch.cuda.is_initialized())))
            torch.default_generator.manual_seed(seed)
            if torch.cuda.is_initialized():
                torch.cuda.manual_seed_all(seed)
        for owner in owners:
            for name in ("action_space", "single_action_space"):
                if isinstance(space := getattr(owner, name, None), spaces.Space):
                    stack.callback(vars(space).update, copy.copy(vars(space)))
                    space.seed(seed)
        yield
