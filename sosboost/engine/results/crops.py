"""One crop of a measured frame, for `compare`'s sheet.

The clean frame alone decides its place and its contrast, so they are the same for every method.
"""

import io
from typing import NamedTuple

import numpy as np

from sosboost.compute.scale import black_level
from sosboost.engine.results.display import as_floats, as_picture, stretch_for
from sosboost.engine.results.viewing import Orientation, detailed_box, overview

_SIDE = 128


class Crops(NamedTuple):
    """Each is a PNG file."""

    clean: bytes
    noisy: bytes
    result: bytes


def cut_crops(frames: tuple[np.ndarray, ...], data_range: float, exif: bytes) -> Crops:
    """`frames` are the clean, the noisy and the denoised (H, W, C), in the same units."""
    clean, *_ = upright = list(map(Orientation(exif).upright, frames))
    small = overview(clean)
    box = detailed_box(small, clean.shape[0], clean.shape[1], _SIDE)
    black = black_level([small], data_range)
    stretch = stretch_for([small, as_floats(clean[box.slices])], black, data_range)
    low, high = stretch or (black, black + data_range)

    def encoded(frame: np.ndarray) -> bytes:
        file = io.BytesIO()
        as_picture((as_floats(frame[box.slices]) - low) / (high - low)).save(file, "PNG")
        return file.getvalue()

    return Crops(*map(encoded, upright))
