"""A matrix of mean gains in dB, users by stations, from a file in any usual unit and order."""

import math
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dmimo_gym.arrays import Floats
from dmimo_gym.checks import MOST_SITES, NO_PATH_DB
from dmimo_gym.readers.formats.arrays import ArrayFile, holds_arrays
from dmimo_gym.readers.formats.source import Source, source_of
from dmimo_gym.readers.formats.table import Table, read_table
from dmimo_gym.readers.formats.text import Limit, TextFile
from dmimo_gym.readers.gain_table import GainTable, read_gain_table
from dmimo_gym.readers.headings import words

_UNITS = {
    "db": "gains in dB",
    "loss_db": "path losses in dB",
    "linear": "linear gains",
    "over_noise_db": "gains over the noise in dB",
}
_TABLE = Limit(16 * 2**20, 200_000)
_USUAL_NAME = r"gain|loss|beta|fading|attenuation|rsrp|snr|^(pl|lsf|g)(_?db|_lin\w*)?$"
_NEUTRAL_NAME = r"|arr_\d+|data|matrix|values?"
_MOST_ENTRIES = MOST_SITES["users"] * MOST_SITES["stations"]
# No radio link gains more than the first, and few gain more than the second, even over the noise.
_SURELY_LOSS_DB, _MAYBE_LOSS_DB = 60.0, 40.0


class Gains(NamedTuple):
    """What a file holds. Only the scenario knows the noise."""

    matrix_db: Floats
    is_over_noise: bool
    source: Source
    is_called_over_noise: bool  # By its name or its headings, where no hint gives the unit.


def read_gains(value: Any) -> Gains:
    source = source_of("gain_db", value, ("name", "unit", "axes", "columns"))
    if source.path is None or holds_arrays(source):
        table = _from_arrays(source)
    else:
        table = read_gain_table(source, read_table(TextFile(source.path, _TABLE)))
    matrix, unit = _oriented(source, table), source.choice("unit", _UNITS) or _unit(source, table)
    if missing := int(np.isnan(matrix).sum()):
        source.doubt(f"{missing} of the {matrix.size} links are not listed, and were given no path")
    if unit == "linear":
        if np.any(matrix < 0):
            raise source.error("linear gains cannot be negative")
        with np.errstate(divide="ignore"):
            matrix = 10 * np.log10(matrix)
    elif unit == "loss_db":
        matrix = -matrix
    if np.any(matrix > -NO_PATH_DB):
        raise source.error(
            f"it holds a gain of {np.nanmax(matrix):g} dB; if the values are not in dB, "
            f"give {source.hint(unit='linear')}"
        )
    source.note(f"{_UNITS[unit]}, for {matrix.shape[0]} users by {matrix.shape[1]} stations")
    is_called = "unit" not in source.hints and bool(re.search("over noise|snr", " ".join(words(table.description))))
    return Gains(np.fmax(matrix, NO_PATH_DB), unit == "over_noise_db", source, is_called)


def _from_arrays(source: Source) -> GainTable:
    file = ArrayFile(source)
    name = file.choose(lambda shape: len(shape) in (1, 2) and math.prod(shape) > 1, _USUAL_NAME, "gains")
    if (
        "name" not in source.hints
        and not re.search(_USUAL_NAME, name.rpartition("/")[2], re.IGNORECASE)
        and not re.fullmatch(_NEUTRAL_NAME, name)
    ):
        if len(file.shapes) > 1:
            raise source.error(
                f"none of its arrays is named like gains: {file.listing()}; if {name} is them, "
                f"give {source.hint(name=name)}"
            )
        source.doubt(f"its one array, {name}, is not named like gains; {source.hint(name=name)}, confirms it")
    values = file.load(name, _MOST_ENTRIES)
    values = np.atleast_2d(values.squeeze() if values.ndim > 2 else values)
    if values.ndim != 2 or values.dtype.kind == "c" or not 0 < values.size <= _MOST_ENTRIES:
        limit = "up to {users} users by {stations} stations".format(**MOST_SITES)
        raise source.error(
            f"expected a real matrix of {limit}, and found {values.dtype} {values.shape}; a "
            "recording belongs in channels"
        )
    if "columns" in source.hints:
        return read_gain_table(source, Table.of_records(source.path or Path(source.option), [], values.tolist))
    if np.isnan(values).any():
        raise source.error(
            f"the entry {tuple(np.argwhere(np.isnan(values))[0].tolist())} is NaN; write -inf for a link with no path"
        )
    return GainTable(np.array(values, np.float64), None, name)


def _oriented(source: Source, table: GainTable) -> Floats:
    axes, (rows, columns) = source.axes(("user", "station")), table.values.shape
    if axes and len(set(axes)) < len(axes):
        raise source.error("axes names each of user and station once")
    if axes and len(axes) == 1:  # The other axis has the length one.
        if min(rows, columns) > 1:
            raise source.error(f"axes names one axis, and the matrix has the shape {table.values.shape}")
        return table.values.reshape((-1, 1) if axes == ["user"] else (1, -1))
    if axes is None and table.rows_are is None and rows > columns:
        source.doubt(
            f"it was read as {rows} users and {columns} stations; if its rows are the stations, give "
            f"{source.hint(axes='station,user')}"
        )
    return (
        table.values.T
        if (axes[0] if axes and not table.is_list else table.rows_are or (axes or ["user"])[0]) == "station"
        else table.values
    )


def _unit(source: Source, table: GainTable) -> str:
    """From what the file calls its values, where they agree with that. Otherwise dB, unless they cannot be."""
    values, called = table.values[np.isfinite(table.values)], " ".join(words(table.description))
    if not values.size:
        raise source.error("no link has a path")
    is_positive, is_in_db = values.min() >= 0 and values.max() > 0, re.search(r"db\b|\bd b", called)
    is_linear, is_loss = re.search(r"\blin(ear)?\b", called), re.search(r"loss|attenuation|\bpl\b|\bpld", called)
    if re.search(r"dbm|rsrp|rssi", table.description, re.IGNORECASE):
        source.doubt(
            "its values seem to be received powers; they were read as gains, so they should "
            "not include the transmit power"
        )
    if is_positive and is_linear and not is_loss:
        return "linear"
    if is_positive and is_loss and not is_linear and (is_in_db or 10 < values.min() <= values.max() < 400):
        return "loss_db"
    if is_positive and not is_in_db and values.max() < 0.01:
        raise source.error(
            "every link would be at 0 dB; if these are linear gains, give "
            f"{source.hint(unit='linear')}, or else unit=db"
        )
    if values.min() > _MAYBE_LOSS_DB and np.median(values) > _SURELY_LOSS_DB and "gain" not in called:
        raise source.error(
            f"these would be gains of +{values.min():g} dB and more; if they are path losses, give "
            f"{source.hint(unit='loss_db')}, or else unit=db"
        )
    if values.min() > _MAYBE_LOSS_DB:
        source.doubt(
            f"it was read as gains of +{values.min():g} dB and more; for path losses, give "
            f"{source.hint(unit='loss_db')}"
        )
    elif is_positive and not is_in_db and (values.max() <= 1 or values.max() > 300 * values[values > 0].min()):
        source.doubt(f"it was read in dB, but looks linear; if so, give {source.hint(unit='linear')}")
    return "db"
