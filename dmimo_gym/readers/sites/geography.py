"""Latitude and longitude, on the WGS 84 ellipsoid."""

import math

import numpy as np

from dmimo_gym.arrays import Bools, Floats

_EQUATOR_RADIUS_M, _ECCENTRICITY_SQUARED = 6_378_137.0, 6.69437999e-3


def to_metres(degrees: Floats, around: Floats) -> Floats:
    """Positions east and north of the centre of `around`, on the plane that touches the Earth there."""
    centre = _earth_centred(around).mean(axis=0)
    up = centre * (1, 1, 1 / (1 - _ECCENTRICITY_SQUARED))
    east = np.array([-math.sin(longitude := math.atan2(up[1], up[0])), math.cos(longitude), 0.0])
    north = np.cross(up / np.linalg.norm(up), east)
    return np.asarray((_earth_centred(degrees) - centre) @ np.stack([east, north], axis=1))


def centre_of(degrees: Floats) -> Floats:
    """The latitude and longitude at which `to_metres` puts the origin."""
    x, y, z = _earth_centred(degrees).mean(axis=0) * (1, 1, 1 / (1 - _ECCENTRICITY_SQUARED))
    return np.degrees([math.atan2(z, math.hypot(x, y)), math.atan2(y, x)])


def distances_m(degrees: Floats, origins: Floats) -> Floats:
    """In a straight line, from the median of `origins`."""
    return np.asarray(np.linalg.norm(_earth_centred(degrees) - np.median(_earth_centred(origins), axis=0), axis=1))


def is_on_earth(degrees: Floats) -> Bools:
    return np.asarray(np.all(np.abs(degrees) <= (90, 360), axis=-1))


def _earth_centred(degrees: Floats) -> Floats:
    latitude, longitude = np.radians(degrees).T
    radius = _EQUATOR_RADIUS_M / np.sqrt(1 - _ECCENTRICITY_SQUARED * np.sin(latitude) ** 2)
    flat = radius * np.cos(latitude)
    return np.stack(
        [flat * np.cos(longitude), flat * np.sin(longitude), radius * (1 - _ECCENTRICITY_SQUARED) * np.sin(latitude)],
        axis=1,
    )
