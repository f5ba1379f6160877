"""What a column's heading means, and the factor from its unit to ours."""

import re
from collections.abc import Callable, Mapping
from typing import NamedTuple

from dmimo_gym.readers.formats.table import Row

Units = Callable[[str], float | None]
USER_WORDS = frozenset("ue ues user users rx ms terminal receiver client device dst destination to".split())  # noqa: SIM905
_OF_STATIONS = "ap aps bs station stations tx cell site gnb enb rrh ru trp transmitter src source from"
STATION_WORDS = frozenset(_OF_STATIONS.split())
_UNIT = re.compile(r"k?m|ft|met(er|re)s?|deg\w*|°\w?|%|[mun]?s(ec)?|min|h|dBm?|Hz|km/h|m/s", re.IGNORECASE)
_NO_UNIT = ("", "#", "count", "number", "none", "n/a", "int", "text")
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9, "ki": 2.0**10, "mi": 2.0**20, "gi": 2.0**30}
_SPELT_PREFIXES = {"kilo": "k", "mega": "m", "giga": "g"}


def letters(text: str) -> str:
    return re.sub(r"[^a-z0-9]", "", text.lower().replace("%", "percent").replace("\N{GREEK SMALL LETTER MU}", "u"))


def words(text: str) -> list[str]:
    """Lower case, split at punctuation, digits and the humps of camelCase."""
    return [word.lower() for word in re.findall(r"[A-Z]{2,}s(?![a-z])|[A-Z]+(?![a-z])|[A-Z]?[a-z]+", text)]


def units_of(factors: Mapping[str, float]) -> Units:
    """`factors` has the spellings of each unit, between spaces. The first is the default."""
    table = {name: factor for names, factor in factors.items() for name in names.split()}
    return lambda unit: table.get(letters(unit)) if letters(unit) else next(iter(factors.values()))


def bits_in(unit: str, is_rate: bool) -> float | None:
    """A capital B means bytes, unless the whole unit is in capitals, as in KBPS."""
    unit = re.sub(r"[^A-Za-z/]", "", unit)
    pattern = r"(kilo|mega|giga|[kmg]i?|)(bits?|bytes?|octets?|b)" + (
        r"(ps|/?s|/?sec|persec|persecond|/second|)" if is_rate else "()"
    )
    if not (match := re.fullmatch(pattern, unit, re.IGNORECASE)):
        return None
    prefix, base, per = match[1].lower(), match[2], match[3]
    # A size of `b` is a number of bytes, since nobody counts a packet in bits without saying so.
    is_bytes = (
        base.lower()[:2] in ("by", "oc")
        or (base == "B" and per != "PS")
        or (base == "b" and not is_rate and not prefix)
    )
    return _PREFIXES[_SPELT_PREFIXES.get(prefix, prefix)] * (8 if is_bytes else 1)


def kbps_in(unit: str) -> float | None:
    return (bits := bits_in(unit, is_rate=True)) and bits / 1000 if letters(unit) else 1.0


def bytes_in(unit: str) -> float | None:
    return (bits := bits_in(unit, is_rate=False)) and bits / 8 if letters(unit) else 1.0


_TIMES = {
    "s sec secs second seconds": 1.0,
    "ms msec millis millisecond milliseconds": 1e-3,
    "us usec micros microseconds": 1e-6,
    "ns nsec nanoseconds": 1e-9,
}
SECONDS = units_of(_TIMES)
LONG_TIMES = units_of(_TIMES | {"min mins minute minutes": 60.0, "h hr hrs hour hours": 3600.0, "d day days": 86_400.0})
MILLISECONDS = units_of({"ms": 1.0} | {names: 1000 * factor for names, factor in _TIMES.items()})


class Quantity(NamedTuple):
    """Each field but `units` is a list of words, between spaces."""

    names: str
    units: Units
    usual_units: str = ""  # For errors.
    synonyms: str = ""  # These count only with a unit, since they could mean something else.
    qualifiers: str = ""  # These may stand beside a name, and change nothing.


class Heading(NamedTuple):
    meaning: str
    factor: float | None  # None for a unit in brackets that is unknown.
    has_unit: bool
    is_exact: bool  # It is one of the quantity's own names, and no more.


def recognise(cell: str, quantities: Mapping[str, Quantity]) -> Heading | None:
    cell = cell.replace("%", " percent").replace("\N{GREEK SMALL LETTER MU}", "u")
    tokens = re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+|/", cell)
    for is_exact in (True, False):
        for meaning, quantity in quantities.items():
            text = "".join(each for each in tokens if is_exact or each.lower() not in quantity.qualifiers.split())
            for name in quantity.names.split() + ([] if is_exact else quantity.synonyms.split()):
                unit = re.sub(r"(?i)^in", "", text[len(name) :])
                is_allowed = text.lower().startswith(name) and (unit or name in quantity.names.split())
                if is_allowed and (factor := quantity.units(unit)):
                    return Heading(meaning, factor, bool(unit), is_exact)
    before_bracket = letters(re.split(r"[(\[]", cell)[0])
    meanings = (meaning for meaning, quantity in quantities.items() if before_bracket in quantity.names.split())
    return next((Heading(meaning, None, True, True) for meaning in meanings), None)


def factor_in(cell: str, units: Units) -> float | None:
    """Of a unit at the end of a heading whose meaning is known already, such as `rx_time_ms` or `Ost (km)`."""
    match = re.search(r"[(\[]([^()\[\]]+)[)\]]\s*$|[\s_]([A-Za-z/]+)\s*$|(?<=[a-z])([A-Z][a-z]*)$", cell.strip())
    return units(unit) if match and letters(unit := match[1] or match[2] or match[3]) else None


def unit_in_brackets(cell: str) -> str:
    return match[1].strip() if (match := re.search(r"[(\[]([^()\[\]]+)[)\]]\s*$", cell)) else ""


def with_unit_row(header: Row, following: Row | None) -> Row | None:
    """The header with the units of the row under it, if that is a row of units."""
    if following is None or any(re.search(r"\d", cell) for cell in following.cells) or following.cells == header.cells:
        return None
    units = [following.cell(index).strip("()[]-– ") for index in range(len(header.cells))]
    if not any(_UNIT.fullmatch(unit) or bits_in(unit, is_rate=True) for unit in units):
        return None
    cells = [
        f"{cell} ({unit})" if unit.lower() not in (*_NO_UNIT, *re.findall(r"[^\s()\[\]_]+", cell.lower())[1:]) else cell
        for cell, unit in zip(header.cells, units, strict=True)
    ]
    return Row(following.line, cells)
