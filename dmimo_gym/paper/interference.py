"""The interfering range (Section II-C): the area where the mean received power exceeds the noise.

This is measured on a sample of frames, away from the stepping path, so it is plain NumPy.
"""

import math

import numpy as np

from dmimo_gym.arrays import Bools, Complexes, Floats
from dmimo_gym.paper.links import path_gain, reach_m
from dmimo_gym.paper.scenario import Scenario

_POINTS_PER_RING = 24
_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2
_MOST_DISTANCES = 1_000_000


def require_path_loss(scenario: Scenario) -> None:
    if not scenario.has_path_loss:
        raise ValueError("The interfering range needs path loss, and gain_db or channels has replaced it.")


def radiated_powers(scenario: Scenario, channel: Complexes, active: Bools, diagonalise: Bools, share: Floats) -> Floats:
    """The trace of each station's block of the transmit covariance, shape (slots, K).

    Args:
        channel: (slots, N, T).
        active: (slots, K), the stations that are on.
        diagonalise: (slots,), whether each user's signal avoids all other users.
        share: (slots, U), each user's share of the power. In a TDMA slot one user has all of it.
    """
    in_use = active.repeat(scenario.station_antennas, axis=1)
    channel, power = channel * in_use[:, None, :], scenario.total_powers[active.sum(axis=1)]
    owner = np.arange(scenario.user_count).repeat(scenario.user_antennas)
    antenna_power = np.zeros(in_use.shape)
    for user in range(scenario.user_count):
        dimensions = in_use.sum(axis=1) - diagonalise * np.sum(owner != user)
        slots = np.flatnonzero((share[:, user] > 0) & (dimensions > 0))
        own, avoiding = channel[slots][:, owner == user], diagonalise[slots]
        if avoiding.any() and scenario.user_count > 1:
            basis, _ = np.linalg.qr(_adjoint(channel[slots[avoiding]][:, owner != user]))
            own[avoiding] -= own[avoiding] @ basis @ _adjoint(basis)
        _, singular, directions = np.linalg.svd(own, full_matrices=False)
        gains = np.where(np.arange(singular.shape[1]) < dimensions[slots, None], singular**2, 0.0)
        stream_power = _water_fill(gains, power[slots] * share[slots, user])
        antenna_power[slots] += np.einsum("sz,szt->st", stream_power, np.abs(directions) ** 2)
    starts = np.cumsum((0, *scenario.station_antennas[:-1]))
    return np.add.reduceat(antenna_power, starts, axis=1) * active


def received_power(scenario: Scenario, distances_m: Floats, powers: Floats) -> Floats:
    """The mean power over the noise, where the last axis of both arrays runs over the stations."""
    gains = path_gain(np.maximum(distances_m, 1e-100), scenario.path_loss_exponent, scenario.unit_gain_distance_m)
    return np.asarray(np.einsum("...k,...k->...", gains, powers))


def interfering_areas_m2(scenario: Scenario, powers: Floats, generator: np.random.Generator) -> Floats:
    """For each slot's radiated powers (slots, K), an unbiased estimate of its area. It is exact for one station."""
    areas, counts = np.zeros(len(powers)), np.count_nonzero(powers, axis=1)
    for count in np.unique(counts[counts > 0]):
        slots = np.flatnonzero(counts == count)
        pieces = math.ceil(len(slots) * count**2 * 2 * _POINTS_PER_RING / _MOST_DISTANCES)
        for piece in np.array_split(slots, min(pieces, len(slots))):
            radiating = np.nonzero(powers[piece])[1].reshape(len(piece), count)
            sites = (np.array(scenario.stations) @ (1, 1j))[radiating]
            areas[piece] = _areas(scenario, sites, np.take_along_axis(powers[piece], radiating, axis=1), generator)
    return areas


def _areas(scenario: Scenario, sites: Complexes, powers: Floats, generator: np.random.Generator) -> Floats:
    """Each station counts the covered points that are nearer to it than to any other, so no grid is needed.

    Those points lie within the reach of the total power. Half of the sample is in the disc that the station
    covers alone, and half in the ring beyond it, evenly in the logarithm of the radius.
    """
    radio = (scenario.path_loss_exponent, scenario.unit_gain_distance_m)
    inner = reach_m(powers, *radio)[..., None] ** 2
    growth = np.log(reach_m(powers.sum(axis=1), *radio)[:, None, None] ** 2 / inner)
    steps = np.arange(_POINTS_PER_RING)
    outward = (steps + generator.random((*powers.shape, 1))) / _POINTS_PER_RING
    in_ring = inner * np.exp(growth * outward)
    squared_radii = np.concatenate([inner * outward, in_ring], axis=-1)
    weights = np.concatenate([np.broadcast_to(inner, in_ring.shape), growth * in_ring], axis=-1)
    turns = np.tile(steps, 2) * _GOLDEN_RATIO + generator.random((*powers.shape, 1))
    offsets = np.sqrt(squared_radii) * np.exp(2j * np.pi * turns)
    # Shape (slots, station sampled, point, station heard).
    distances = np.abs(offsets[..., None] + (sites[:, :, None] - sites[:, None, :])[:, :, None, :])
    nearest = distances.argmin(axis=-1) == np.arange(powers.shape[1])[:, None]
    covered = received_power(scenario, distances, powers[:, None, None, :]) > 1
    return np.asarray(np.sum(weights * (nearest & covered), axis=(1, 2)) * np.pi / _POINTS_PER_RING)


def _adjoint(matrices: Complexes) -> Complexes:
    return np.asarray(matrices.conj().swapaxes(1, 2))


def _water_fill(gains: Floats, power: Floats) -> Floats:
    """Each stream's power. The water level is the lowest of those that 1, 2, ... streams would give."""
    floors = np.divide(1.0, gains, out=np.full(gains.shape, 1e200), where=gains > 0)
    floors -= floors[:, :1]  # Measured from the best stream, which keeps a weak signal's power from cancelling.
    level = np.min((power[:, None] + floors.cumsum(axis=1)) / np.arange(1, gains.shape[1] + 1), axis=1)
    return np.asarray(np.maximum(level[:, None] - floors, 0.0) * (gains > 0))
