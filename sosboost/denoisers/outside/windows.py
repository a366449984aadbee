"""Run an image-to-image function on overlapping windows, and keep the middle of each."""

from collections.abc import Callable
from itertools import product, starmap

import numpy as np

from sosboost.compute.spans import Area, Span
from sosboost.compute.threads import ordered_map
from sosboost.denoisers.contract import Planes


def by_windows(
    function: Callable[[Planes], np.ndarray], planes: Planes, size: tuple[int, int], margin: int
) -> Planes:
    """Equals `function(planes)` if no output pixel depends on one more than `margin` away.

    Every window has `size`, or the image's size where that is less, and lies inside the image.
    """
    result = np.empty_like(planes)

    def fill(area: Area) -> None:
        [seen] = area.windows_seen()
        result[:, *area.window] = function(planes[:, *seen])[:, *area.inner]

    rows, columns = (_spans(*axis, margin) for axis in zip(planes.shape[1:], size, strict=True))
    for _ in ordered_map(fill, starmap(Area, product(rows, columns)), is_progress=True):
        pass
    return result


def _spans(length: int, size: int, margin: int) -> list[Span]:
    spans = []
    done = 0
    while done < length:
        start = max(0, min(done - margin, length - size))
        stop = length if start + size >= length else start + size - margin
        spans.append(Span(range(done, stop), range(start, min(start + size, length)), length))
        done = stop
    return spans


def padded_to(planes: Planes, height: int, width: int) -> Planes:
    """`planes`, mirrored at the bottom and right until it has at least this size."""
    rows, columns = max(0, height - planes.shape[1]), max(0, width - planes.shape[2])
    if not rows and not columns:
        return planes
    return np.pad(planes, ((0, 0), (0, rows), (0, columns)), mode="symmetric")
