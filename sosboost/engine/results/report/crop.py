"""Cut an image down to the few small pictures that the report shows of it."""

import io
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sosboost.engine.results.display import (
    REMOVED_LIMIT,
    as_floats,
    as_picture,
    local_noise,
    removed_size,
    stretch_for,
    telling_corner,
    thinned,
)
from sosboost.engine.results.sheet import locator
from sosboost.engine.results.viewing import Box, Orientation, overview

_BATCH_SAMPLES = 20_000_000
"""Pixel values shared out among a batch's crops. Each costs the page two to three bytes."""
_WITH_CLEAN = 1.4
"""How much more a crop costs if its clean version is shown too."""
_SMALLEST_SIDE, _LARGEST_SIDE = 80, 512
_THUMBNAIL_SIDE = 240
_REMOVED_STEPS = 7
"""Gray levels on each side of zero in the picture of what was removed."""


class Frame(NamedTuple):
    """The whole frame as it is stored, of which a preview may be given only a part."""

    size: tuple[int, int]
    """Its height and width; `corner` is the part's top and left."""
    corner: tuple[int, int] = (0, 0)
    pixels: np.ndarray | None = None
    """None if they are not in memory."""
    exif: bytes = b""


class Thumbnail(NamedTuple):
    """A WebP file of the whole image, with a box around the crop."""

    data: bytes
    size: tuple[int, int]


@dataclass(frozen=True)
class Preview:
    """Lossless WebP files of one upright crop, never resampled, and what is needed to read them."""

    before: bytes
    after: bytes
    removed: bytes
    clean: bytes | None
    thumbnail: Thumbnail | None
    image_size: tuple[int, int]
    """Width and height, as is `size`; `corner` is the crop's left and top."""
    size: tuple[int, int]
    corner: tuple[int, int]
    stretched_from: tuple[float, float] | None
    """The values shown as black and white, if they are not the nominal ones."""
    removed_size: float
    """The typical change, in the image's units."""


def make_preview(
    before: np.ndarray,
    after: np.ndarray,
    black: float,
    data_range: float,
    *,
    batch_size: int,
    clean: np.ndarray | None = None,
    frame: Frame | None = None,
) -> Preview:
    """Preview (H, W, C) pixels. The larger the batch, the smaller the crop."""
    height, width, channels = before.shape
    frame = frame or Frame((height, width), pixels=before)
    orientation = Orientation(frame.exif)
    crops = batch_size if clean is None else round(_WITH_CLEAN * batch_size)
    crop_height, crop_width = _crop_shape(height, width, channels, crops)
    top, left = telling_corner(after, crop_height, crop_width)

    def cropped(pixels: np.ndarray) -> np.ndarray:
        return as_floats(
            orientation.upright(pixels[Box(left, top, crop_width, crop_height).slices])
        )

    noisy, result = cropped(before), cropped(after)
    stretch = stretch_for([as_floats(thinned(before, 256)), noisy], black, data_range)
    low, high = stretch or (black, black + data_range)

    def shown(values: np.ndarray) -> np.ndarray:
        return (values - low) / (high - low)

    stored = Box(left + frame.corner[1], top + frame.corner[0], crop_width, crop_height)
    box, size = orientation.shown(stored, *frame.size), orientation.upright_size(*frame.size)
    thumbnail = None
    if frame.pixels is not None and (box.height, box.width) != size:
        small = shown(orientation.upright(overview(frame.pixels)))
        thumbnail = _thumbnail(small, box.in_shares(*size), max(crop_height, crop_width))
    return Preview(
        before=_encode(shown(noisy)),
        after=_encode(shown(result)),
        removed=_encode(_removed_picture(noisy - result, result)),
        clean=None if clean is None else _encode(shown(cropped(clean))),
        thumbnail=thumbnail,
        image_size=(size[1], size[0]),
        size=(box.width, box.height),
        corner=(box.left, box.top),
        stretched_from=stretch,
        removed_size=removed_size(noisy - result),
    )


def _crop_shape(height: int, width: int, channels: int, batch_size: int) -> tuple[int, int]:
    share = math.isqrt(_BATCH_SAMPLES // (max(batch_size, 1) * channels))
    side = min(max(share, _SMALLEST_SIDE), _LARGEST_SIDE)
    return min(height, side), min(width, side)


def _removed_picture(removed: np.ndarray, after: np.ndarray) -> np.ndarray:
    """From 0 to 1 around gray, in few levels, which keep the page small."""
    shares = np.nan_to_num(removed / local_noise(removed, after)) / REMOVED_LIMIT
    return 0.5 + np.rint(shares * _REMOVED_STEPS) / (2 * _REMOVED_STEPS)


def _thumbnail(small: np.ndarray, box: list[float], crop_side: int) -> Thumbnail:
    side, file = min(crop_side, _THUMBNAIL_SIDE), io.BytesIO()
    marked = locator(as_picture(small), box, (side, side))
    marked.save(file, "WEBP", quality=80)
    return Thumbnail(file.getvalue(), marked.size)


def _encode(picture: np.ndarray) -> bytes:
    file = io.BytesIO()
    as_picture(picture).save(file, "WEBP", lossless=True, method=1, quality=10)  # quality is effort
    return file.getvalue()
