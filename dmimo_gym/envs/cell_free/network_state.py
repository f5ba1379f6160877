"""What `env.unwrapped` shows of a cell-free network. In a vector environment, each has the copies first."""

from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from dmimo_gym.arrays import Complexes, Floats
from dmimo_gym.simulator.cell_free.staged.facts import as_points

_WAY_OUT = (
    "env.unwrapped only shows the network, and writing into it would change nothing. Give gym.make another gain_db, "
    "stations or users, or for a network that differs from episode to episode, a function as placement or path_loss."
)


class _Shown(np.ndarray[Any, Any]):
    """Read-only, and it says why. What is computed from it is an ordinary array."""

    def __setitem__(self, key: Any, value: Any) -> None:
        if not self.flags.writeable:
            raise ValueError(_WAY_OUT)
        super().__setitem__(key, value)

    def __array_ufunc__(self, ufunc: Any, method: Any, *inputs: Any, **keywords: Any) -> Any:
        def plain(values: tuple[Any, ...]) -> tuple[Any, ...]:
            return tuple(np.asarray(each) if isinstance(each, _Shown) else each for each in values)

        if any(isinstance(each, _Shown) and not each.flags.writeable for each in keywords.get("out", ())):
            raise ValueError(_WAY_OUT)
        keywords |= {"out": plain(keywords["out"])} if "out" in keywords else {}
        return getattr(ufunc, method)(*plain(inputs), **keywords)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


class _ReadOnly(property):
    def __set__(self, instance: object, value: object) -> NoReturn:
        raise AttributeError(_WAY_OUT)


class NetworkState:
    _live: Any
    _own_rows: Any

    def _shown(self, batch: NDArray[Any]) -> Any:
        array = self._own_rows(batch).view(_Shown)
        array.flags.writeable = False
        return array

    @_ReadOnly
    def gain_db(self) -> Floats:
        """The mean gains, users by stations."""
        gains: Floats = self._shown(self._live("gain_db").gain_db())
        return gains

    @_ReadOnly
    def station_positions(self) -> Floats:
        """In metres, (K, 2). With `gain_db`, they play no part."""
        positions: Floats = self._shown(as_points(self._live("station_positions").layouts.stations))
        return positions

    @_ReadOnly
    def user_positions(self) -> Floats:
        """In metres, (U, 2). That of an empty place means nothing."""
        positions: Floats = self._shown(as_points(self._live("user_positions").layouts.users))
        return positions

    @property
    def channel_estimate(self) -> Complexes:
        """What the stations will know of `channel`. In both, |h|^2 x mW is a signal-to-noise ratio."""
        estimate: Complexes = self._own_rows(self._live("channel_estimate").estimates())
        return estimate
