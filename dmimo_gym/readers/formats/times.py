"""Dates and times of day as tools write them."""

import contextlib
import datetime
import re
from collections.abc import Iterable

import numpy as np

from dmimo_gym.readers.formats.source import Source

DAY_S, LATEST_EPOCH_S = 86_400, 1e10
_DATE = re.compile(r"(\d{4}|\d\d?)([-./])(\d\d?)\2(\d{4}|\d\d?)(?:[ T_]+|$)", re.ASCII)
_CLOCK = re.compile(
    r"(?:(\d+):(?=\d+:\d+:))?(\d{1,3}):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))? ?([AP]M|UTC|Z|)", re.I | re.A
)
_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")


def clock_seconds(cell: str, local: bool = False, month_first: bool = False) -> float | None:
    """Of `6:30`, `06:30:15.5`, SUMO's `days:06:30:15`, or a date and a time. With `local`, a time zone is ignored."""
    with contextlib.suppress(ValueError):
        moment = datetime.datetime.fromisoformat(cell)
        return (moment.replace(tzinfo=datetime.UTC) if local or moment.tzinfo is None else moment).timestamp()
    midnight: float | None = 0.0
    if date := _DATE.match(cell):  # After a date, some loggers write the time with points.
        midnight = _midnight(date, month_first)
        cell = re.sub(r"^(\d\d?)[-.](\d\d)[-.]", r"\1:\2:", cell[date.end() :]) or "0:00"
    if midnight is None or not (match := _CLOCK.fullmatch(cell)):
        return None
    days, hours, minutes, seconds, suffix = match.groups("0")
    hour = {"AM": int(hours) % 12, "PM": int(hours) % 12 + 12}.get(suffix.upper(), int(hours))
    return midnight + DAY_S * int(days) + 3600 * hour + 60 * int(minutes) + float(seconds.replace(",", "."))


def _midnight(date: re.Match[str], month_first: bool) -> float | None:
    first, second, third = int(date[1]), int(date[3]), int(date[4])
    day, month = (second, first) if month_first else (first, second)
    year, month, day = (first, second, third) if len(date[1]) == 4 else (2000 + third % 2000, month, day)
    with contextlib.suppress(ValueError):
        return datetime.datetime(third if len(date[4]) == 4 else year, month, day, tzinfo=datetime.UTC).timestamp()
    return None


def needs_an_order(cell: str) -> bool:
    """Whether it starts with a date such as 05/06/2024."""
    return bool((date := _DATE.match(cell)) and len(date[1]) < 4)


def is_month_first(source: Source, cells: Iterable[str]) -> bool:
    """The order in which all their dates exist. If both do, it is the one that puts them closer together."""
    dates = sorted({date[0].strip(" T_") for cell in cells if (date := _DATE.match(cell))})
    readings = [np.array([clock_seconds(each, month_first=order) for each in dates], float) for order in (False, True)]
    by_day, by_month = (np.nan_to_num(np.ptp(each), nan=np.inf) for each in readings)
    if by_day != by_month and max(by_day, by_month) < np.inf:
        first = "month" if by_month < by_day else "day"
        source.doubt(f"dates such as {dates[0]} were read with the {first} first; to be sure, write them as YYYY-MM-DD")
    return bool(by_month < by_day)


def weekday(cell: str) -> int | None:
    return next((day for day, name in enumerate(_WEEKDAYS) if len(cell) > 1 and name.startswith(cell.lower())), None)


def finer_unit(latest: float) -> str:
    """For time stamps that cannot be seconds: the first unit in which they could be dates."""
    return "ms" if latest < 1e3 * LATEST_EPOCH_S else "us" if latest < 1e6 * LATEST_EPOCH_S else "ns"
