"""How an agent may change LookAhead's costs for one decision, user by user and station by station."""

from typing import NamedTuple, Self

import numpy as np

from dmimo_gym.arrays import Floats32

PRICE, CROWDING, MISS, TRUST, POWER = range(5)
AIRTIME, RISK, FLOOR, HOPE = range(4)


class Steering(NamedTuple):
    """The batch comes first. An axis of 2 is for this frame and the next."""

    users: Floats32  # (rows, U, 2, 5) factors on PRICE to POWER, which is that at which choices are compared
    stations: Floats32  # (rows, K, 2) added to a transmitting station's cost, in watts
    # The rest are factors for the cover that follows the users.
    needs: Floats32  # (rows, U, 4) on AIRTIME to HOPE
    members: Floats32  # (rows, K) on a member's cost
    standby: Floats32  # (rows,)

    @classmethod
    def none(cls, rows: int, stations: int, users: int) -> Self:
        shapes = (users, 2, 5), (stations, 2), (users, 4), (stations,), ()
        return cls._make(np.full((rows, *shape), index != 1, np.float32) for index, shape in enumerate(shapes))
