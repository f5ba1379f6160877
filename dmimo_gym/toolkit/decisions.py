"""A policy's decisions as users write them, checked and brought into one form."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmimo_gym.arrays import Ints
from dmimo_gym.checks import invalid
from dmimo_gym.simulator.paper.state import Control

_ROUNDING = 1e-6


def to_control(
    sizes: tuple[int, int], stations: Any, access: Any, shares: Any, rows: int | None = None
) -> tuple[Control, bool]:
    """The control with a row for each decision, and whether any argument was a batch.

    `sizes` are the numbers of stations and users, and `rows` is the size of a batch that goes with these.
    """
    count, users = sizes
    duty = _numbers("stations", stations, count, "booleans, or duties from 0 to 1", 1.0)
    share = np.ones(users) if shares is None else _numbers("shares", shares, users, "numbers from 0", 1e300)
    diagonalise = np.asarray({"bd": True, "tdma": False}.get(access.lower()) if isinstance(access, str) else access)
    if diagonalise.dtype != np.bool_ or diagonalise.ndim > 1:
        raise invalid("access", access, "it must be 'bd', 'tdma', or one boolean a row that is true for 'bd'")
    given = {"stations": duty, "access": diagonalise[..., None], "shares": share}
    lengths = {name: len(array) for name, array in given.items() if array.ndim == 2}
    lengths |= {} if rows is None else {"channel": rows}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"The batches differ in their number of rows: {lengths}.")
    total = (share @ np.ones(users))[..., None]
    share = np.where(total > 0, share / np.maximum(total, 1e-300), 1 / users)
    rows = max(lengths.values(), default=1)
    parts = (duty, diagonalise[..., None], share)
    return Control._make(np.broadcast_to(part, (rows, part.shape[-1])).copy() for part in parts), bool(lengths)


def to_choices(control: Control, multi_user: bool) -> Ints:
    """The discrete actions. They can only turn on the top of the ranking, for the whole frame."""
    active, users = np.rint(control.duty.sum(axis=1)).astype(np.int64), control.share.shape[1]
    if not np.allclose(control.duty, np.arange(control.duty.shape[1]) < active[:, None], rtol=0, atol=_ROUNDING):
        raise ValueError("A discrete action turns on the first L stations for the whole frame, and no other choice.")
    if not multi_user:
        return np.asarray(active)
    diagonalise, favourite = control.diagonalise[:, 0], control.share.argmax(axis=1)
    if np.any((active > 0) & (np.abs(control.share.max(axis=1) - np.where(diagonalise, 1 / users, 1)) > _ROUNDING)):
        raise ValueError("A discrete action takes equal shares with access='bd', or one user's share with 'tdma'.")
    return np.asarray((active > 0) * (1 + (active - 1) * (users + 1) + np.where(diagonalise, 0, 1 + favourite)))


def _numbers(name: str, value: Any, count: int, allowed: str, most: float) -> NDArray[np.float64]:
    array = np.asarray(value)
    if array.ndim not in (1, 2) or array.shape[-1] != count:
        raise ValueError(f"{name} has the shape {array.shape}. It must be ({count},) or (n, {count}), of {allowed}.")
    if (
        array.dtype.kind not in "biuf"
        or not -_ROUNDING <= float(array.min(initial=0)) <= float(array.max(initial=0)) <= most + _ROUNDING
    ):
        raise invalid(name, value, f"it must hold {allowed}")
    return array.astype(np.float64).clip(0.0, most)
