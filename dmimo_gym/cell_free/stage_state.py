"""What a stage gets besides the network's values: its random numbers, and its memory."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmimo_gym.arrays import Bools, Floats, Ints, Words
from dmimo_gym.compiled.jit import kernel, writable
from dmimo_gym.compiled.vector_types import WIDTH, floats, get_lane, with_lane, words
from dmimo_gym.core.seeding import gaussian, random_word, uniform
from dmimo_gym.core.simulator import require_memory

Shape = tuple[int, ...]
_Form = tuple[Shape, np.dtype[Any]]


class Draws:
    """For one call of a stage. `stream` sets the stages apart from the kernels, and `call` from each other."""

    def __init__(self, keys: Words, numbers: Words, stream: int, call: int) -> None:
        self.origin, self.shapes = (keys, numbers, stream, call), list[Shape]()

    def __call__(self, is_normal: bool, shape: Shape) -> Floats:
        copies, size = len(self.origin[0]), math.prod(shape)
        drawn = np.empty((copies, -(-size // (2 * WIDTH)) * 2 * WIDTH))
        _fill(*self.origin, len(self.shapes), is_normal, drawn)
        self.shapes.append(shape)
        return np.ascontiguousarray(drawn[:, :size]).reshape(copies, *shape)


class StayDraws:
    """For the path loss, which is asked again as users move. What it draws must stay, or every link would flicker.

    The numbers along a draw's first axis of length U, or U x K, belong to the users, and last for a user's stay. A draw
    without such an axis lasts for the episode.
    """

    def __init__(self, episode: Draws, arrivals: Words, stations: int) -> None:
        """`arrivals` (n, U) are the numbers of the frames in which the users came."""
        keys, starts, *call = episode.origin
        self._episode, self._is_newcomer = episode, arrivals > starts[:, None]
        self._users, self._stations = arrivals.shape[1], stations
        own_keys = keys[:, None] + np.arange(1, self._users + 1, dtype=np.uint64)
        self._stays = Draws(own_keys.ravel(), arrivals.ravel(), *call)
        self.is_in_doubt = False

    def __call__(self, is_normal: bool, shape: Shape) -> Floats:
        drawn = self._episode(is_normal, shape)
        axes = [axis for axis, size in enumerate(shape, 1) if size in (self._users, self._users * self._stations)]
        if not axes:
            return drawn
        self.is_in_doubt |= self._users == self._stations > 1 and shape.count(self._users) == 1
        by_user = np.moveaxis(drawn, axes[0], 1)
        own = self._stays(is_normal, (by_user[0].size // self._users,)).reshape(len(drawn), self._users, -1)
        mixed = np.where(self._is_newcomer[:, :, None], own, by_user.reshape(own.shape))
        return np.moveaxis(mixed.reshape(by_user.shape), 1, axes[0])


class MixedDraws:
    """For a newcomer's placement: those of the reset, but new ones wherever `is_new` says so, by a draw's number."""

    def __init__(self, old: Draws, new: Draws, is_new: dict[int, Bools]) -> None:
        self._old, self._new, self._is_new, self.shapes = old, new, is_new, old.shapes

    def __call__(self, is_normal: bool, shape: Shape) -> Floats:
        is_new = self._is_new.get(len(self.shapes))
        old, new = self._old(is_normal, shape), self._new(is_normal, shape)
        return old if is_new is None or is_new.shape != old.shape else np.where(is_new, new, old)


def parts_of_a_draw(shape: Shape, stations: int, users: int) -> Iterator[Bools]:
    """Those that may place only users: all of it, or the last or the first U entries of an axis for all sites."""
    yield np.ones(shape, np.bool_)
    for axis in (axis for axis, size in enumerate(shape) if size == stations + users):
        site = np.indices(shape)[axis]
        yield from (site >= stations, site < users)


@kernel
def _fill(keys: Words, numbers: Words, stream: int, call: int, draw: int, is_normal: bool, drawn: Floats) -> None:
    """The lanes hold one copy's entries, so a copy's numbers do not depend on which others are drawn with it."""
    lanes = words(0)
    for lane in range(WIDTH):
        lanes = with_lane(lanes, lane, lane)
    for row in range(len(drawn)):
        key = random_word(random_word(words(keys[row]), words(numbers[row])), stream)
        key = random_word(random_word(key, call), draw)
        for start in range(0, drawn.shape[1], 2 * WIDTH):
            word = random_word(key, lanes + start)
            if is_normal:
                pair = gaussian(word, floats(math.sqrt(2.0)))
                first, second = pair.real, pair.imag
            else:
                first, second = uniform(word), uniform(random_word(key, lanes + (start + WIDTH)))
            for lane in range(WIDTH):
                drawn[row, start + lane] = get_lane(first, lane)
                drawn[row, start + WIDTH + lane] = get_lane(second, lane)


class Memories:
    """The arrays that the stages keep, each with a row for every copy. They are made when they are first asked for."""

    def __init__(self, copies: int) -> None:
        self._copies, self._arrays = copies, dict[tuple[str, int], dict[_Form, NDArray[Any]]]()
        self.other_bytes = 0.0  # What the environment needs without them.

    def forget(self, rows: Ints) -> None:
        for array in self._all():
            array[rows] = 0

    def _all(self) -> Iterator[NDArray[Any]]:
        return itertools.chain.from_iterable(each.values() for each in self._arrays.values())

    def array(self, owner: tuple[str, int], form: _Form, is_first_call: bool) -> NDArray[Any]:
        """An owner is a stage in a sub-band."""
        shape, dtype = form
        if form in (own := self._arrays.setdefault(owner, {})):
            return own[form]
        if dtype.kind not in "biufc":
            raise ValueError(f"net.memory holds numbers or booleans, not {dtype}.")
        if not is_first_call:
            before = " and ".join(f"{sizes} of {kind}" for sizes, kind in own)
            raise ValueError(
                f"net.memory was asked for the shape {shape} of {dtype}, and in an earlier call for {before}. "
                "A memory cannot change its shape. Leave n out of it, and ask for all arrays in every call."
            )
        # A call works on a copy of its rows.
        needed = sum(each.nbytes for each in self._all()) + 2 * self._copies * math.prod(shape) * dtype.itemsize
        require_memory(self.other_bytes + needed, self._copies, f"a net.memory of the shape {shape}")
        own[form] = np.zeros((self._copies, *shape), dtype)
        return own[form]

    def has(self, owner: tuple[str, int]) -> bool:
        return bool(self._arrays.get(owner))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(writable(state))


class Recall:
    """For one call of a stage. What it writes reaches the memories only with `keep`."""

    def __init__(self, memories: Memories, owner: tuple[str, int], rows: Ints) -> None:
        self._memories, self._owner, self._rows = memories, owner, rows
        self._is_first_call, self._lent = not memories.has(owner), dict[_Form, NDArray[Any]]()

    def __call__(self, shape: Shape, dtype: np.dtype[Any]) -> NDArray[Any]:
        if (form := (shape, dtype)) not in self._lent:
            self._lent[form] = self._memories.array(self._owner, form, self._is_first_call)[self._rows]
        return self._lent[form]

    def keep(self) -> None:
        for form, lent in self._lent.items():
            self._memories.array(self._owner, form, self._is_first_call)[self._rows] = lent
