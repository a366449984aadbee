"""Cut a plane into areas with margins, and join their results so that no seam shows.

A margin gives the denoiser its context. Some steps also fit a few numbers to all that they see, as
K-SVD does its dictionary, so two areas never agree exactly. One is therefore faded into the next.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator
from itertools import pairwise, product
from math import prod
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sosboost.compute.windows import Window, is_wide
from sosboost.noise.add import float_type_for

# A multiple of the grids of BM3D (3 and 5), of the learned step (8) and of the steps (4 and 32),
# so that every area lays them where the whole plane would.
_STRIDE = 1920
_MARGIN = 64
_FADE = 32


class Span(NamedTuple):
    """Along an axis of `length` pixels, those that are delivered and those that are looked at.

    `seen` passes the ends of an axis that wraps.
    """

    own: range
    seen: range
    length: int

    def inner(self, pixels: range) -> slice:
        """Where these pixels lie among those seen."""
        return slice(pixels.start - self.seen.start, pixels.stop - self.seen.start)


class Area(NamedTuple):
    rows: Span
    columns: Span

    @property
    def window(self) -> Window:
        """The pixels that it delivers."""
        rows, columns = self.rows.own, self.columns.own
        return slice(rows.start, rows.stop), slice(columns.start, columns.stop)

    def windows_seen(self) -> list[Window]:
        """The parts of the plane that it looks at, from left to right."""
        rows, (_, seen, length) = self.rows.seen, self.columns
        inside = max(seen.start, 0), min(seen.stop, length)
        parts = (length + seen.start, length), inside, (0, seen.stop - length)
        return [(slice(rows.start, rows.stop), slice(*ends)) for ends in parts if ends[0] < ends[1]]

    @property
    def corner(self) -> tuple[int, int]:
        return self.rows.own.start, self.columns.own.start

    @property
    def is_part(self) -> bool:
        return any(len(span.own) < span.length for span in self)

    @property
    def is_last(self) -> bool:
        return all(span.own.stop == span.length for span in self)

    @property
    def share(self) -> float:
        """Of the plane's pixels."""
        return len(self.rows.own) * len(self.columns.own) / self.rows.length / self.columns.length


def areas_of(height: int, width: int, wrap: bool = False, whole: bool = False) -> list[Area]:
    """In reading order. Only a wide plane is cut, and with `whole` not even that."""
    cut = is_wide(height, width) and not whole
    return [Area(*spans) for spans in product(_spans(height, cut), _spans(width, cut, wrap))]


def largest_area(height: int, width: int) -> int:
    """The most pixels that an area sees. The spans in the middle of an axis are all alike."""
    if not is_wide(height, width):
        return height * width
    lengths = (n - max(n // _STRIDE - 3, 0) * _STRIDE for n in (height, width))
    return prod(max(len(span.seen) for span in _spans(length, True)) for length in lengths)


def _spans(length: int, cut: bool, wrap: bool = False) -> list[Span]:
    cuts = range(_STRIDE + _MARGIN, length - _STRIDE // 4, _STRIDE) if cut else ()
    beyond = min(_MARGIN, length) * wrap
    return [
        Span(
            range(start, stop),
            range(max(start - _MARGIN, -beyond), min(stop + _MARGIN, length + beyond)),
            length,
        )
        for start, stop in pairwise([0, *cuts, length])
    ]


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
    own = result = image[area.rows.inner(area.rows.own), area.columns.inner(area.columns.own)]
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

    def __call__(self, plane: Hashable, area: Area, image: NDArray) -> NDArray:
        overlaps = self._waiting.pop(plane, []) + overlaps_of(area, image)
        if later := [one for one in overlaps if not lies_in(one.window, area)]:
            self._waiting[plane] = later
        return joined(area, image, overlaps)
