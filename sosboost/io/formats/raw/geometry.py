"""How a sensor's rows and columns lie in the picture that a viewer shows."""

from typing import Any, NamedTuple

import numpy as np

from sosboost.compute.windows import Window
from sosboost.io.formats.raw import tags
from sosboost.io.formats.raw.tags import Dng

_MIRRORED, _UPSIDE_DOWN, _TRANSPOSED = 1, 2, 4  # The bits of LibRaw's `flip`.
_EXIF_ORIENTATIONS = (1, 2, 4, 3, 5, 8, 6, 7)


class Geometry(NamedTuple):
    size: tuple[int, int]  # The sensor's height and width.
    flip: int
    crop: Window  # The part of the sensor that is shown.

    @classmethod
    def of(cls, size: tuple[int, int], flip: int, dng: Dng) -> "Geometry":
        """LibRaw would drop a crop that touches the right or the bottom edge."""
        origin = tags.reals(dng.sensor, tags.CROP_ORIGIN, (0, 0)).round().astype(int).tolist()
        sides = tags.reals(dng.sensor, tags.CROP_SIZE, size[::-1]).round().astype(int).tolist()
        crop = _within(size, *origin, *sides) if len(origin) == len(sides) == 2 else None
        return cls(size, flip & 7, crop or np.s_[0 : size[0], 0 : size[1]])

    @property
    def exif_orientation(self) -> int:
        return _EXIF_ORIENTATIONS[self.flip]

    @property
    def upright_size(self) -> tuple[int, int]:
        return self.size[::-1] if self.flip & _TRANSPOSED else self.size

    def upright_window(self, in_sensor: Window) -> Window:
        rows, columns = self._mirrored(in_sensor)
        return (columns, rows) if self.flip & _TRANSPOSED else (rows, columns)

    def upright(self, pixels: np.ndarray) -> np.ndarray:
        """A view of the sensor's pixels, or of a part of them."""
        pixels = pixels[self._directions]
        return pixels.swapaxes(0, 1) if self.flip & _TRANSPOSED else pixels

    def as_in_sensor(self, upright: np.ndarray) -> np.ndarray:
        pixels = upright.swapaxes(0, 1) if self.flip & _TRANSPOSED else upright
        return pixels[self._directions]

    def window_in_sensor(self, upright: Window) -> Window:
        rows, columns = upright
        return self._mirrored((columns, rows) if self.flip & _TRANSPOSED else (rows, columns))

    @property
    def _directions(self) -> Window:
        down, across = (-1 if self.flip & bit else 1 for bit in (_UPSIDE_DOWN, _MIRRORED))
        return np.s_[::down, ::across]

    def _mirrored(self, window: Window) -> Window:
        (rows, columns), (height, width) = window, self.size
        if self.flip & _UPSIDE_DOWN:
            rows = slice(height - rows.stop, height - rows.start)
        if self.flip & _MIRRORED:
            columns = slice(width - columns.stop, width - columns.start)
        return rows, columns


def makers_crop(sizes: Any) -> Window | None:
    """The part that the camera's own pictures show, in a raw file that is no DNG."""
    left, top = sizes.crop_left_margin - sizes.left_margin, sizes.crop_top_margin - sizes.top_margin
    return _within((sizes.height, sizes.width), left, top, sizes.crop_width, sizes.crop_height)


def _within(size: tuple[int, int], left: int, top: int, width: int, height: int) -> Window | None:
    fits = 0 <= top < top + height <= size[0] and 0 <= left < left + width <= size[1]
    return np.s_[top : top + height, left : left + width] if fits else None
