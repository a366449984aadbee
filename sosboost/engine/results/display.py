"""How pixels of any type are shown: where to look, in what contrast, and what was removed."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from PIL import Image

_SEARCHED_SIDE = 320
_EDGE_PENALTY = 0.2
"""How much less the detail at an edge of the image counts, as subjects lie nearer the middle."""
_DIM = 0.25
"""An image that spans less of its data range than this is stretched for display."""
REMOVED_LIMIT = 3
"""What was removed is shown as white or black from this many times the local noise."""
_LEAST_IN_GROUP, _MOST_GROUPS = 400, 32
_LEAST_NOISE = 0.1
"""Of the typical change. Where nothing was removed, rounding must not look like noise."""


def as_floats(pixels: np.ndarray) -> np.ndarray:
    values = pixels.astype(np.float64)
    values[np.isinf(values)] = np.nan
    return values


def thinned(pixels: np.ndarray, side: int) -> np.ndarray:
    return pixels[:: math.ceil(pixels.shape[0] / side), :: math.ceil(pixels.shape[1] / side)]


def telling_corner(image: np.ndarray, height: int, width: int) -> tuple[int, int]:
    """The top and left of the crop with the most detail, where lost detail would show."""

    steps = [math.ceil(length / _SEARCHED_SIDE) for length in image.shape[:2]]
    sample = as_floats(image[:: steps[0], :: steps[1]]).mean(axis=2)
    detail = np.zeros(sample.shape)
    detail[1:] += np.nan_to_num(np.abs(np.diff(sample, axis=0)))
    detail[:, 1:] += np.nan_to_num(np.abs(np.diff(sample, axis=1)))
    detail = np.maximum(detail - 2 * np.median(detail), detail / 100)  # the usual is mostly noise
    for axis, side in enumerate((height, width)):
        cells = math.ceil(side / steps[axis])
        detail = sliding_window_view(detail, cells, axis).sum(axis=-1)
        off_centre = np.linspace(-1, 1, detail.shape[axis])
        detail *= np.expand_dims(1 - _EDGE_PENALTY * off_centre**2, 1 - axis)
    top, left = np.multiply(np.unravel_index(detail.argmax(), detail.shape), steps).tolist()
    return min(top, image.shape[0] - height), min(left, image.shape[1] - width)


def stretch_for(
    samples: list[np.ndarray], black: float, data_range: float
) -> tuple[float, float] | None:
    """The span that the pixels occupy, if the nominal one would not show them."""
    known = [sample for sample in samples if not np.isnan(sample).all()]
    if not known:
        return None
    ends = np.array([np.nanpercentile(sample, (0.1, 99.9)) for sample in known])
    if ends.min() == ends.max():  # a few spots on a flat ground
        ends = np.array([(np.nanmin(sample), np.nanmax(sample)) for sample in known])
    low, high = float(ends.min()), float(ends.max())
    visible = min(high, black + data_range) - max(low, black)
    if low == high or visible >= _DIM * max(data_range, high - low):
        return None
    return low, high


def removed_size(removed: np.ndarray) -> float:
    """The root mean square of what was removed, over the values that changed."""
    changed = removed[np.abs(removed) > 0]
    return float(np.sqrt(np.mean(changed**2))) if changed.size else 0.0


def local_noise(removed: np.ndarray, after: np.ndarray) -> np.ndarray:
    """For each value of (H, W, C), the usual size of what was removed at its brightness.

    In these units, noise looks even whatever the scene, and lost detail stands out.
    """
    typical = removed_size(removed) or 1.0
    noise = np.full(removed.shape, typical)
    for channel in range(removed.shape[2]):
        known = ~np.isnan(removed[..., channel])
        brightness, sizes = after[..., channel][known], np.abs(removed[..., channel][known])
        groups = _of_like_brightness(brightness)
        if len(groups) > 1:
            middles = [np.median(brightness[group]) for group in groups]
            levels = [_robust_deviation(sizes[group]) for group in groups]
            noise[..., channel][known] = np.interp(brightness, middles, levels)
    return np.maximum(noise, _LEAST_NOISE * typical)


def _of_like_brightness(brightness: np.ndarray) -> list[np.ndarray]:
    """Indices, in even steps of brightness. A step with too few joins the next."""
    if len(brightness) < 2 * _LEAST_IN_GROUP:
        return []
    order = np.argsort(brightness)
    low, high = np.quantile(brightness, (0.01, 0.99))
    steps = np.linspace(low, high, _MOST_GROUPS + 1)[1:-1]
    cuts = [0]
    for cut in np.searchsorted(brightness[order], steps):
        if cuts[-1] + _LEAST_IN_GROUP <= cut <= len(order) - _LEAST_IN_GROUP:
            cuts.append(cut)
    return np.split(order, cuts[1:])


def _robust_deviation(sizes: np.ndarray) -> float:
    """The largest quarter may be lost detail, so it is cut off. The divisor suits a Gaussian."""
    return float(np.minimum(sizes, np.quantile(sizes, 0.75)).mean() / 0.6735)


def as_picture(values: np.ndarray) -> Image.Image:
    """(H, W, C) from 0 to 1 as 8-bit RGB. A pixel that is not a number is transparent."""
    levels = np.rint(np.nan_to_num(values).clip(0, 1) * 255).astype(np.uint8)
    image = Image.fromarray(levels.squeeze(2) if levels.shape[2] == 1 else levels).convert("RGB")
    known = ~np.isnan(values).any(axis=2)
    if not known.all():
        image.putalpha(Image.fromarray(known))
    return image
