"""Times that are written as text."""

import datetime
import re


def clock_seconds(cell: str, local: bool = False) -> float | None:
    """Of `6:30`, `06:30:15.5` or an ISO 8601 date and time. With `local`, a time zone is ignored."""
    if match := re.fullmatch(r"(\d{1,3}):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?", cell, re.ASCII):
        return 3600 * int(match[1]) + 60 * int(match[2]) + float(match[3] or 0)
    try:
        moment = datetime.datetime.fromisoformat(cell)
    except ValueError:
        return None
    return (moment.replace(tzinfo=datetime.UTC) if local or moment.tzinfo is None else moment).timestamp()
