"""The photo that a picture stands for. That is the picture itself, unless it is undeveloped raw."""

from dataclasses import replace

import numpy as np

from sosboost.compute.casting import cast
from sosboost.compute.windows import Window, size_of, windows
from sosboost.io.picture import Picture, Series


def developed_part(
    picture: Picture, pixels: np.ndarray, window: Window
) -> tuple[np.ndarray, Window]:
    """Pixels that stand for this window of the picture, as they appear in its photo, and where."""
    if picture.development is None:
        return pixels, window
    return picture.development.develop(pixels, window)


def source_window(picture: Picture, window: Window) -> Window:
    """The rows and columns of the picture that become this bounded window of its photo."""
    if picture.development is None:
        return window
    (rows, columns), (top, left) = window, (side.start for side in picture.development.crop)
    return np.s_[rows.start + top : rows.stop + top, columns.start + left : columns.stop + left]


def noise_gain(picture: Picture) -> float:
    """What a sigma of the picture is multiplied by, to be in the units of its photo."""
    return picture.development.noise_gain if picture.development else 1.0


def blank_photo(picture: Picture) -> Picture:
    """The photo's shape, type and metadata. A raw's gets pixels that take no memory."""
    if picture.development is None:
        return picture
    _, height, width, samples = picture.stacks[0].shape
    shape = (1, *size_of(picture.development.crop, height, width), samples)
    series = Series.of(np.broadcast_to(np.uint16(0), shape))
    return replace(picture, series=[series], layout=None, development=None)


def photo_of(picture: Picture) -> Picture:
    if picture.development is None:
        return picture
    photo, light = blank_photo(picture), picture.stacks[0][0]
    pixels = np.empty(photo.stacks[0].shape, np.uint16)
    for window in windows(*light.shape[:2]):
        part, place = picture.development.develop(light[window], window)
        pixels[0, *place] = cast(part, pixels.dtype)
    return replace(photo, series=[Series.of(pixels)])
