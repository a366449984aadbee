"""Salt and pepper: many lone pixels that are stuck at black or at white, as after lost bits."""

import numpy as np
from numpy.typing import NDArray

from sosboost.compute.scale import is_number

_LEAST_SHARE = 1e-3  # Fewer are found one by one, as hot pixels.
_MOST_JOINED = 0.4  # The share that has a like neighbour to its right or below. Ink has nearly all.
_LEAST_HEIGHT = 8.0  # Over the typical step between pixels. Noise that is cut off stays under 3.


def stuck_pixels(plane: NDArray) -> NDArray[np.bool_]:
    """Where `plane` (H, W) has them."""
    from scipy import ndimage

    valid, stuck = is_number(plane), np.zeros(plane.shape, bool)
    if min(plane.shape) < 3 or not valid.any():
        return stuck
    steps = np.abs(np.diff(np.where(valid, plane, np.nan).astype(np.float32), axis=1))
    for limit in (plane[valid].min(), plane[valid].max()):
        at_limit = plane == limit
        # Areas that are truly black or white stay.
        lone = at_limit & (ndimage.uniform_filter(at_limit.astype(np.float32), 5) < 0.5)
        if lone.mean() < _LEAST_SHARE:
            continue
        joined = (lone[:-1, :-1] & (at_limit[1:, :-1] | at_limit[:-1, 1:])).sum() / lone.sum()
        height = np.nanmedian(steps[lone[:, :-1] | lone[:, 1:]])
        typical = np.nanmean(np.fmin(steps, 3 * np.nanquantile(steps, 0.7)))
        if joined < _MOST_JOINED and height > _LEAST_HEIGHT * typical:
            stuck |= lone
    return stuck


def no_data_marker(plane: NDArray, sigma: float) -> float | None:
    """The lowest value, if it fills areas and lies far from all others. It means no reading."""
    values = plane[is_number(plane)]
    lowest = values.min()
    marked = plane == lowest
    solid = marked[1:, 1:] & marked[:-1, 1:] & marked[1:, :-1] & marked[:-1, :-1]
    others = values[values > lowest]
    is_far = others.size and float(others.min()) - float(lowest) > 2 * _LEAST_HEIGHT * sigma
    return float(lowest) if is_far and solid.sum() > 0.1 * marked.sum() else None
