"""A function of one number as a table, for curves that every pixel goes through."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sosboost.compute.jit import inline, kernel

Doubles = NDArray[np.float64]


class Table(NamedTuple):
    """A piecewise-linear function on an even grid, continued in a straight line at both ends."""

    low: float
    density: float
    values: Doubles

    @classmethod
    def between(cls, low: float, high: float, values: Doubles) -> "Table":
        return cls(float(low), (len(values) - 1) / float(high - low), values)

    def at(self, places: NDArray) -> Doubles:
        looked_up = np.array(places, np.float64, order="C")
        _look_up(*self, looked_up.reshape(-1))
        return looked_up

    def apply(self, places: NDArray) -> None:
        """Replace each of some floats by the table's value there."""
        if places.flags.c_contiguous:
            _look_up(*self, places.reshape(-1))
        else:
            places[...] = self.at(places)


@inline
def with_slope(low: float, density: float, values: Doubles, place: float) -> tuple[float, float]:
    """A `Table`'s value at `place`, and its slope there. NaN gets the first cell, and stays NaN."""
    position = (place - low) * density
    cell = np.uintp(min(position, len(values) - 2.0) if position > 0 else 0.0)
    rise = values[cell + np.uintp(1)] - values[cell]
    return values[cell] + rise * (position - cell), rise * density


@kernel
def _look_up(low: float, density: float, values: Doubles, places: Doubles) -> None:
    for at in range(places.size):
        places[at] = with_slope(low, density, values, places[at])[0]
