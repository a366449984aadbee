"""The pixels that hold no picture: those of a no-data value, and fully transparent ones."""

from dataclasses import replace
from functools import reduce

import numpy as np

from sosboost.compute.casting import is_no_data
from sosboost.compute.frames import Frames, Stack, mapped
from sosboost.io.picture import Picture, Series

Mask = Stack | None  # broadcasts to a stack; None where nothing is missing


def with_no_data(picture: Picture, value: float | None) -> Picture:
    """The picture with one more no-data value. The file's own stays, as its tag is copied."""
    if value is None:
        return picture
    series = [replace(one, no_data=(*one.no_data, value)) for one in picture.series]
    return replace(picture, series=series)


def with_alpha_denoised(picture: Picture) -> Picture:
    return replace(picture, series=[replace(one, denoises_alpha=True) for one in picture.series])


def missing_in(picture: Picture) -> list[Mask]:
    """A mask for each of the picture's stacks."""
    return [_missing(one, part) for one in picture.series for part in one.channels]


def _missing(series: Series, part: slice) -> Mask:
    masks = [] if series.masked is None else [series.masked]
    if series.alpha and not series.denoises_alpha:
        # Premultiplied colour under an alpha of 0 is light that covers nothing, such as a glow.
        seen = slice(None) if series.premultiplied else slice(series.alpha[0], series.alpha[0] + 1)
        masks.append(
            mapped(lambda pixels: ~pixels[..., seen].any(-1, keepdims=True), series.pixels)
        )
    if series.no_data and part.start not in series.alpha:
        masks.append(
            mapped(lambda pixels: is_no_data(pixels[..., part], series.no_data), series.pixels)
        )
    if not masks:
        return None
    mask = mapped(lambda *each: reduce(np.logical_or, each), *masks)
    return mask if isinstance(mask, Frames) or mask.any() else None


def valid_values(picture: Picture) -> list[Stack]:
    """The stacks with NaN for missing pixels; floats, unless none is missing."""
    return [
        stack if mask is None else mapped(_blanked, stack, mask)
        for stack, mask in zip(picture.stacks, missing_in(picture), strict=True)
    ]


def _blanked(pixels: np.ndarray, mask: np.ndarray) -> np.ndarray:
    return np.where(mask, np.float32(np.nan), pixels)
