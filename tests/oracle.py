"""The physics in plain NumPy, with explicit SVD precoders. The kernels are tested against it."""

import itertools

import numpy as np


def water_fill(gains, power):
    gains = np.asarray(gains, float)
    for count in range(len(gains), 0, -1):
        if gains[count - 1] > 0:
            level = (power + np.sum(1 / gains[:count])) / count
            if level >= 1 / gains[count - 1]:
                return np.append(level - 1 / gains[:count], np.zeros(len(gains) - count))
    return np.zeros(len(gains))


def rows_of(scenario, user):
    return np.flatnonzero(np.repeat(np.arange(len(scenario.users)), scenario.user_antennas) == user)


def columns_of(scenario, stations):
    return np.flatnonzero(np.isin(np.repeat(np.arange(len(scenario.stations)), scenario.station_antennas), stations))


def total_power(scenario, count):
    return scenario.p_ref + scenario.kappa * (count - 1)


def beams(scenario, channel, stations, user, diagonalise):
    """The gains of the user's streams, and their directions as columns over all station antennas."""
    columns, rows = columns_of(scenario, stations), rows_of(scenario, user)
    others = np.delete(channel, rows, axis=0)[:, columns]
    basis = np.eye(channel.shape[1])[:, columns]
    if diagonalise and len(others):
        basis = basis @ np.linalg.svd(others / np.linalg.norm(others, axis=1, keepdims=True))[2][len(others) :].conj().T
    if basis.shape[1] == 0:
        return np.zeros(0), basis
    _, singular, directions = np.linalg.svd(channel[rows] @ basis, full_matrices=False)
    return singular**2, basis @ directions.conj().T


def precoder(scenario, channel, stations, user, diagonalise=False, share=1.0):
    gains, directions = beams(scenario, channel, stations, user, diagonalise)
    return directions * np.sqrt(water_fill(gains, share * total_power(scenario, len(stations))))


def rate_kbps(scenario, channel, stations, user=0, diagonalise=False, share=1.0):
    signal = channel[rows_of(scenario, user)] @ precoder(scenario, channel, stations, user, diagonalise, share)
    return scenario.bandwidth_hz / 1000 * np.sum(np.log2(1 + np.linalg.svd(signal, compute_uv=False) ** 2))


def slots(duty):
    """The length and the stations of each slot."""
    ends = np.unique(np.append(duty, 0.0))
    return [(end - start, np.flatnonzero(duty >= end)) for start, end in itertools.pairwise(ends)]


def frame_rates_kbps(scenario, channel, duty, diagonalise=False, shares=(1.0,)):
    rates = np.zeros(len(shares))
    for (length, stations), (user, share) in itertools.product(slots(duty), enumerate(shares)):
        if diagonalise:
            rates[user] += length * rate_kbps(scenario, channel, stations, user, True, share)
        else:
            rates[user] += length * share * rate_kbps(scenario, channel, stations, user)
    return rates


def link_gains(scenario, channel):
    """Eq. 1, shape (users, stations)."""
    return np.array(
        [
            [
                np.sum(np.abs(channel[np.ix_(rows_of(scenario, user), columns_of(scenario, [station]))]) ** 2)
                / antennas
                for station, antennas in enumerate(scenario.station_antennas)
            ]
            for user in range(len(scenario.users))
        ]
    )


def ranking(scenario, channel, name, priority=(0,)):
    remaining, order, gains = list(range(len(scenario.stations))), [], link_gains(scenario, channel)
    while remaining:
        if name == "incremental":
            scores = [
                sum(rate_kbps(scenario, channel, [*order, each], user) for user in range(len(gains)))
                for each in remaining
            ]
        elif name == "priority":
            scores = gains[priority[len(order) % len(priority)], remaining]
        else:
            scores = gains[:, remaining].sum(axis=0) if name == "gain" else np.zeros(len(remaining))
        order.append(remaining.pop(np.argmax(scores)))
    return order
