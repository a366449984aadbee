"""Join the areas of a plane so that no seam shows.

A margin gives the denoiser its context. But some methods fit a few numbers to all that they see, as
K-SVD does its dictionary, so two areas never agree exactly. One is therefore faded into the next.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sosboost.compute.spans import Area, Span
from sosboost.compute.windows import Window
from sosboost.noise.add import float_type_for

_FADE = 32


class Overlap(NamedTuple):
    """What one area made of some pixels that belong to another, and how much that counts."""

    window: Window
    values: NDArray
    weights: NDArray[np.float32]


def overlaps_of(area: Area, image: NDArray) -> list[Overlap]:
    """From the `image` of all that `area` has seen. They are for later areas, or for itself."""
    pairs = list(product(_reach(area.rows), _reach(area.columns)))[1:]
    return [
        Overlap((down[0], across[0]), image[down[1], across[1]].copy(), down[2] * across[2].T)
        for down, across in pairs
    ]


def _reach(span: Span) -> Iterator[tuple[slice, slice, NDArray[np.float32]]]:
    """The span's own pixels, and then those that it fades over.

    Each comes as pixels of the axis, as pixels among those seen, and as a column of weights.
    """
    own, length, fade = span.own, span.length, min(_FADE, span.length)
    rising = ((np.arange(fade, dtype=np.float32) + 0.5) / fade)[:, None]
    weights = np.ones((len(own), 1), np.float32)
    if own.start > 0:
        weights[:fade] = rising
    if span.seen.stop > length:
        weights[-fade:] = rising[::-1]
    yield slice(own.start, own.stop), span.inner(own), weights
    if own.stop < length:
        after = range(own.stop, own.stop + fade)
        yield slice(after.start, after.stop), span.inner(after), rising[::-1]
    if span.seen.start < 0:  # The right edge fades into what lies before the left one.
        yield slice(length - fade, length), span.inner(range(-fade, 0)), rising


def lies_in(window: Window, area: Area) -> bool:
    return window[0].start in area.rows.own and window[1].start in area.columns.own


def reached_by(area: Area) -> list[Window]:
    """The windows of its overlaps."""
    pairs = list(product(_reach(area.rows), _reach(area.columns)))[1:]
    return [(down[0], across[0]) for down, across in pairs]


def joined(area: Area, image: NDArray, overlaps: Iterable[Overlap]) -> NDArray:
    """The area's own part of its `image`, faded into those `overlaps` that lie in it."""
    own = result = image[area.inner]
    for window, values, weights in overlaps:
        if not lies_in(window, area):
            continue
        pairs = zip(window, area.corner, strict=True)
        at = tuple(slice(part.start - start, part.stop - start) for part, start in pairs)
        if np.array_equal(values, own[at], equal_nan=True):
            continue
        if result is own:
            result = own.astype(float_type_for(own.dtype))
        with np.errstate(invalid="ignore"):  # Pixels that are no numbers stay as they are.
            change = np.nan_to_num(np.subtract(values, own[at], dtype=result.dtype))
        result[at] += weights[..., None] * change
    return result


class Joiner:
    """Joins the areas of some planes, each of which gets them in reading order."""

    def __init__(self) -> None:
        self._waiting: defaultdict[Hashable, list[Overlap]] = defaultdict(list)

    def join(self, plane: Hashable, area: Area, image: NDArray) -> NDArray:
        overlaps = self._waiting.pop(plane, []) + overlaps_of(area, image)
        if later := [one for one in overlaps if not lies_in(one.window, area)]:
            self._waiting[plane] = later
        return joined(area, image, overlaps)
