"""Bring the stations and the users into one plane, in metres."""

from collections.abc import Collection

import numpy as np

from dmimo_gym.arrays import Floats
from dmimo_gym.readers.sites import geography
from dmimo_gym.readers.sites.site_file import Sites

_MOST_SPAN_M = 200_000.0
# No network is under a metre wide, and few under 20 m are surveyed to a tenth of a millimetre.
SURELY_DEGREES, _MAYBE_DEGREES = 1.0, 20.0


def place(files: dict[str, Sites], given_in_metres: Collection[str]) -> dict[str, Floats]:
    """`files` has "stations", "users" or both. `given_in_metres` are those of the two that came as numbers."""
    files = _with_inherited_degrees(files)
    can_be_metres = all(sites.metres is not None for sites in files.values())
    can_be_degrees = "stations" in files and all(sites.degrees is not None for sites in files.values())
    if can_be_degrees and not (
        can_be_metres and given_in_metres and not could_be_degrees(files["stations"].metres, SURELY_DEGREES)
    ):
        return _from_degrees(files)
    if can_be_metres:
        _check_metres(files)
        return {kind: np.asarray(sites.metres) for kind, sites in files.items()}
    geographic = next(sites.source for sites in files.values() if sites.metres is None)
    if "stations" not in files:
        raise ValueError(f"{geographic} is in latitude and longitude, so stations must be such a file too.")
    other = next(sites.source for sites in files.values() if sites.degrees is None)
    raise ValueError(
        f"{geographic} is in latitude and longitude, and {other} in metres. Use the same in both; "
        f"if its numbers are degrees, give {other.hint(unit='degrees')}."
    )


def _with_inherited_degrees(files: dict[str, Sites]) -> dict[str, Sites]:
    """Bare x and y that land among the other file's latitudes and longitudes can be nothing else."""
    if len(files) < 2:
        return files
    for (kind, own), other in zip(files.items(), reversed(files.values()), strict=True):
        if own.degrees is None and own.metres is not None and not own.is_unit_known and other.metres is None:
            degrees = own.metres[:, ::-1] if own.has_header else own.metres
            if (
                geography.is_on_earth(degrees).all()
                and geography.distances_m(degrees, np.asarray(other.degrees)).max() < _MOST_SPAN_M / 4
            ):
                own.source.note(f"read as degrees, like {other.source}")
                return files | {kind: own._replace(metres=None, degrees=degrees)}
    return files


def _from_degrees(files: dict[str, Sites]) -> dict[str, Floats]:
    stations = np.asarray(files["stations"].degrees)
    for sites in files.values():
        degrees = np.asarray(sites.degrees)
        distances = geography.distances_m(degrees, stations)
        if far := int(np.sum(distances > _MOST_SPAN_M)):
            worst = distances.argmax()
            if geography.distances_m(degrees[[worst], ::-1], stations)[0] < _MOST_SPAN_M:
                advice = "Its latitude and longitude seem to be swapped."
            elif far == 1:
                advice = "It is the only one so far away: correct it, or remove it."
            else:
                advice = (
                    f"So are {far - 1} more. To take the sites of one "
                    f"area, give {sites.source.hint(near='LAT,LON', count=16)}."
                )
            raise ValueError(
                f"{sites.places[worst]}: the site at {degrees[worst, 0]:g}, {degrees[worst, 1]:g} is "
                f"{distances[worst] / 1000:,.0f} km from the stations, and the limit is "
                f"{_MOST_SPAN_M / 1000:g} km. {advice}"
            )
    return {kind: geography.to_metres(np.asarray(sites.degrees), stations) for kind, sites in files.items()}


def could_be_degrees(points: Floats | None, most_span: float) -> bool:
    if points is None or np.abs(points).max() > 180:
        return False
    span, has_fine_digits = np.ptp(points, axis=0).max(), bool(np.any(np.abs(points.round(3) - points) > 1e-9))
    is_off_centre = np.abs(points.mean(axis=0)).max() > 3 * span
    return bool(span < most_span and is_off_centre and (has_fine_digits or 0 < span < SURELY_DEGREES))


def _check_metres(files: dict[str, Sites]) -> None:
    doubtful = [sites for sites in files.values() if not sites.is_unit_known]
    if not doubtful:
        return
    first, points = doubtful[0], np.concatenate([np.asarray(sites.metres) for sites in files.values()])
    either = f"give {first.source.hint(unit='degrees')}, or unit=m if they are metres"
    span = np.ptp(points, axis=0).max()
    # One site shows no extent, and users alone may well stand close together.
    is_telling = ("stations" in files and span > 0) or not first.has_header or (len(points) > 1 and 0 < span < 0.1)
    if is_telling and could_be_degrees(points, SURELY_DEGREES):
        raise ValueError(
            f"{first.places[0]}: these could be metres or degrees, and as metres the sites "
            f"lie within {span:.2g} m; {either}."
        )
    if "stations" in files and span > 0 and could_be_degrees(points, _MAYBE_DEGREES):
        first.source.doubt(
            f"it was read in metres, which puts the sites within {span:.2g} m; if they are degrees, {either}"
        )
