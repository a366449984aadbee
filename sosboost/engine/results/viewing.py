"""A frame as a person sees it: upright, in overview, and cropped."""

import math
from contextlib import suppress
from itertools import product
from typing import NamedTuple

import numpy as np
from PIL import ExifTags, Image

from sosboost.engine.results.display import as_floats, telling_corner

_OVERVIEW_SIDE = 640
_AVERAGED = 4
# By EXIF orientation: whether rows and columns swap, and then the direction of each.
_TURNS = {
    2: (False, 1, -1),
    3: (False, -1, -1),
    4: (False, -1, 1),
    5: (True, 1, 1),
    6: (True, 1, -1),
    7: (True, -1, -1),
    8: (True, -1, 1),
}


class Box(NamedTuple):
    left: int
    top: int
    width: int
    height: int

    @property
    def slices(self) -> tuple[slice, slice]:
        return np.s_[self.top : self.top + self.height, self.left : self.left + self.width]

    def in_shares(self, height: int, width: int) -> list[float]:
        """Its left, top, right and bottom, each from 0 to 1 in an image of this size."""
        rows, columns = self.slices
        return [
            columns.start / width,
            rows.start / height,
            columns.stop / width,
            rows.stop / height,
        ]

    def widened(self, margin: int, height: int, width: int) -> "Box":
        """With `margin` more pixels on each side, as far as an image of this size has them."""
        left, top = max(self.left - margin, 0), max(self.top - margin, 0)
        right, bottom = self.left + self.width + margin, self.top + self.height + margin
        return Box(left, top, min(right, width) - left, min(bottom, height) - top)


class Orientation:
    def __init__(self, exif: bytes) -> None:
        self._swapped, self._down, self._across = False, 1, 1
        with suppress(Exception):  # damaged EXIF leaves the picture as it is stored
            tags = Image.Exif()
            tags.load(exif)
            self._swapped, self._down, self._across = _TURNS[tags[ExifTags.Base.Orientation]]

    def upright(self, stored: np.ndarray) -> np.ndarray:
        return (stored.swapaxes(0, 1) if self._swapped else stored)[:: self._down, :: self._across]

    def upright_size(self, height: int, width: int) -> tuple[int, int]:
        return (width, height) if self._swapped else (height, width)

    def shown(self, stored: Box, height: int, width: int) -> Box:
        """Where a box of a stored frame of this size lies in the upright one."""
        left, top, across, down = stored
        if self._swapped:
            left, top, across, down, height, width = top, left, down, across, width, height
        top = top if self._down > 0 else height - top - down
        left = left if self._across > 0 else width - left - across
        return Box(left, top, across, down)

    def stored(self, box: Box, height: int, width: int) -> tuple[slice, slice]:
        """The rows and columns of a stored frame of this size that `box` shows."""
        grids = np.broadcast_arrays(*np.ogrid[:height, :width])
        rows, columns = (self.upright(grid)[box.slices] for grid in grids)
        return np.s_[rows.min() : rows.max() + 1, columns.min() : columns.max() + 1]


def overview(frame: np.ndarray) -> np.ndarray:
    """A small copy of (H, W, C), in which local means have taken away most of the noise."""
    step = min(max(math.ceil(max(frame.shape[:2]) / _OVERVIEW_SIDE), 2), *frame.shape[:2])
    rows, columns = (length // step for length in frame.shape[:2])
    offsets = list(product(range(min(step, _AVERAGED)), repeat=2))
    parts = (as_floats(frame[y::step, x::step][:rows, :columns]) for y, x in offsets)
    return sum(parts, np.zeros(1)) / len(offsets)


def detailed_box(small: np.ndarray, height: int, width: int, side: int) -> Box:
    """The most detailed square of a frame of this size, going by its overview."""
    step = height // len(small)
    box = Box(0, 0, min(side, width), min(side, height))
    cells = (max(min(side // step, length), 1) for length in small.shape[:2])
    top, left = (step * at for at in telling_corner(small, *cells))
    return box._replace(left=min(left, width - box.width), top=min(top, height - box.height))
