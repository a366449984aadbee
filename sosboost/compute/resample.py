"""Average planes (C, H, W) down to cells, and interpolate cells back up, a strip at a time."""

import numpy as np
from numpy.typing import NDArray

from sosboost.compute.strips import STRIP_PIXELS
from sosboost.compute.threads import ordered_map


def cell_means(planes: NDArray, side: int) -> NDArray[np.float32]:
    """The mean of each square of `side`. The last ones may be cut short by the edge."""
    rows = side * max(STRIP_PIXELS // (side * planes.shape[2]), 1)
    cells = np.empty((len(planes), *(-(-n // side) for n in planes.shape[1:])), np.float32)

    def fill(top: int) -> None:
        cells[:, top // side : (top + rows) // side] = _means(planes[:, top : top + rows], side)

    list(ordered_map(fill, range(0, planes.shape[1], rows)))
    return cells


def _means(planes: NDArray, side: int) -> NDArray[np.float32]:
    for axis in (1, 2):
        length = planes.shape[axis]
        total = planes[(slice(None),) * axis + (slice(0, None, side),)].astype(np.float32)
        for offset in range(1, min(side, length)):
            part = planes[(slice(None),) * axis + (slice(offset, None, side),)]
            total[(slice(None),) * axis + (slice(part.shape[axis]),)] += part
        counts = np.diff([*range(0, length, side), length]).astype(np.float32)
        planes = total / counts.reshape(-1, *[1] * (2 - axis))
    return planes


def interpolated(
    cells: NDArray, sides: tuple[float, float], rows: slice, width: int
) -> NDArray[np.float32]:
    """`rows` of the picture whose `cells` measure `sides` pixels, linear between their centres."""
    values = cells.astype(np.float32, copy=False)
    down = (np.arange(rows.start, rows.stop) + 0.5) / sides[0] - 0.5
    across = (np.arange(width) + 0.5) / sides[1] - 0.5
    # Widening is the slow part, so it is done on the few rows of cells that are needed.
    first = int(np.clip(down[0], 0, values.shape[1] - 1))
    wide = linear_at(values[:, first : max(int(down[-1]), first) + 2], across, 2)
    return linear_at(wide, down - first, 1)


def linear_at(values: NDArray, places: NDArray, axis: int) -> NDArray[np.float32]:
    """Planes (C, H, W) at fractional `places` along `axis`; beyond its ends, the end values."""
    last = values.shape[axis] - 1
    places = np.clip(places, 0, last)
    before = places.astype(int)
    share = (places - before).astype(np.float32).reshape(-1, *[1] * (2 - axis))
    first, rise = values.take(before, axis), values.take(np.minimum(before + 1, last), axis)
    rise -= first
    rise *= share
    rise += first
    return rise
