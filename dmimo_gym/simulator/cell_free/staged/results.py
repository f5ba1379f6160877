"""The checks of what a stage of the user's own returns."""

import reprlib
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dmimo_gym.checks import MAX_COORDINATE_M, NO_PATH_DB
from dmimo_gym.scenario.cell_free import CellFreeScenario

# Nothing physical is larger, and products of such numbers still fit a float.
_LARGEST = 1e100
_WHEN_IDLE = " Mind the users who are not served, and the frames in which no station transmits: give 0 there."


class StageError(TypeError, ValueError):
    """A stage's result does not have the right form."""


class _Form(NamedTuple):
    meaning: str
    axes: tuple[str, ...]
    low: float = 0.0
    high: float = _LARGEST
    is_complex: bool = False
    advice: str = _WHEN_IDLE


_FORMS = {
    "stations": _Form("the stations' positions in metres", ("K", "2"), -MAX_COORDINATE_M, MAX_COORDINATE_M, advice=""),
    "users": _Form("the users' positions in metres", ("U", "2"), -MAX_COORDINATE_M, MAX_COORDINATE_M, advice=""),
    "path_loss": _Form(
        "each link's loss in dB",
        ("U", "K"),
        high=np.inf,
        advice=" A gain of -90 dB is a loss of 90, and inf is no path.",
    ),
    "traffic": _Form("the bytes that arrive", ("U",), high=1e15, advice=""),
    "fading": _Form("complex entries of unit mean power", ("U", "A"), -1e15, 1e15, is_complex=True, advice=""),
    "precoder": _Form("the beams", ("A", "U"), -_LARGEST, is_complex=True),
    "power_control": _Form("each user's mW", ("U",)),
    "link": _Form("each user's bit/s/Hz", ("U",), advice=f" Clip a formula that can be negative.{_WHEN_IDLE}"),
    "power_model": _Form("each station's watts", ("K",)),
}


def checked_result(scenario: CellFreeScenario, stage: str, copies: int, result: Any) -> Any:
    """As arrays of our own, which the stage cannot change later."""
    who = f"The {stage} stage {getattr(scenario, stage)!r}"
    sizes = {"K": len(scenario.station_antennas), "A": sum(scenario.station_antennas), "U": len(scenario.load_kbps)}
    sizes |= {"n": copies, "2": 2}
    if stage != "placement":
        array = _checked_array(who, _FORMS[stage], sizes, result)
        return np.minimum(array, -NO_PATH_DB) if stage == "path_loss" else array
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise StageError(
            f"{who} returned {_outline(result)}. It must return a pair: the positions of the stations, of shape "
            f"(n, K, 2) = {(copies, sizes['K'], 2)}, and those of the users, (n, U, 2) = {(copies, sizes['U'], 2)}."
        )
    return tuple(
        _checked_array(who, _FORMS[kind], sizes, each) for kind, each in zip(("stations", "users"), result, strict=True)
    )


def _checked_array(who: str, form: _Form, sizes: dict[str, int], result: Any) -> NDArray[Any]:
    axes = ("n", *form.axes)
    shape = tuple(sizes[axis] for axis in axes)
    kind = "a complex" if form.is_complex else "a real"
    expected = f"It must return {form.meaning}, as {kind} array of shape ({', '.join(axes)}) = {shape}"
    try:
        array = np.asarray(result)
    except ValueError:  # Ragged.
        array = np.asarray(None)
    if array.shape != shape or array.dtype.kind not in ("iufc" if form.is_complex else "iuf"):
        raise StageError(f"{who} returned {_outline(result)}. {expected}.")
    array = np.array(array, np.complex128 if form.is_complex else np.float64, order="C")
    parts = array.view(np.float64)
    if not form.low <= parts.min() <= parts.max() <= form.high:
        is_wrong = ~((form.low <= parts) & (parts <= form.high)).reshape(*shape, -1).all(axis=-1)
        place = tuple(np.argwhere(is_wrong)[0].tolist())
        value = array[place]
        found = "NaN" if np.isnan(value) else f"the {'negative ' * bool(value.real < 0 == form.low)}value {value:g}"
        allowed = "finite and not negative" if form.low == 0 else "finite"
        allowed += f", up to {form.high:g}" * bool(np.isfinite(value) and abs(value) > form.high)
        raise StageError(f"{who} returned {found} at {list(place)}. {expected}, {allowed}.{form.advice}")
    return array


def _outline(value: Any) -> str:
    if hasattr(value, "shape") and hasattr(value, "dtype"):
        return f"an array of {value.dtype} of shape {tuple(value.shape)}"
    return reprlib.repr(value) if value is None else f"a {type(value).__name__}, {reprlib.repr(value)}"
