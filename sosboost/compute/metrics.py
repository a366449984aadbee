"""PSNR and SSIM of (H, W, C) images, over the pixels that are numbers, in bounded memory."""

import math

import numpy as np
from numpy.typing import NDArray

from sosboost.compute.strips import strips

_SSIM_WINDOW = 7
_SSIM_C1, _SSIM_C2 = 0.01**2, 0.03**2  # For a range of 1.


def _as_stored(image: NDArray, reference: NDArray, clip: bool) -> NDArray[np.float64]:
    """`image` in float64, within the range of an integer `reference`."""
    values = image.astype(np.float64)
    if clip and reference.dtype.kind in "iu":
        limits = np.iinfo(reference.dtype)
        np.clip(values, limits.min, limits.max, out=values)
    return values


def squared_error(reference: NDArray, image: NDArray, clip: bool = True) -> tuple[float, int]:
    """The sum of squared differences, and how many values it covers."""
    total, count = 0.0, 0
    for rows in strips(*reference.shape[:2]):
        with np.errstate(invalid="ignore"):
            difference = _as_stored(image[rows], reference, clip) - reference[rows]
        valid = np.isfinite(difference)
        total += float(np.square(difference).sum(where=valid))
        count += int(valid.sum())
    return total, count


def psnr_from(total: float, count: int, data_range: float) -> float:
    """PSNR in dB: infinite for equal images, NaN where nothing was compared."""
    if count == 0:
        return math.nan
    return 10 * math.log10(data_range**2 * count / total) if total else math.inf


def psnr(reference: NDArray, image: NDArray, data_range: float) -> float:
    return psnr_from(*squared_error(reference, image), data_range)


def ssim(reference: NDArray, image: NDArray, data_range: float, clip: bool = True) -> float | None:
    """scikit-image's mean SSIM with its defaults, or None where no 7x7 window can be compared."""
    total, count = similarity(reference, image, data_range, clip)
    return total / count if count else None


def similarity(
    reference: NDArray, image: NDArray, data_range: float, clip: bool = True
) -> tuple[float, int]:
    """The sum of the local SSIM, and how many values it covers. Holes take no part."""
    from skimage.metrics import structural_similarity

    height, width, _ = reference.shape
    if min(height, width) < _SSIM_WINDOW:
        return 0.0, 0
    edge = _SSIM_WINDOW // 2
    total, count = 0.0, 0
    for centres in strips(height - 2 * edge, width):
        rows = slice(centres.start, centres.stop + 2 * edge)
        pair = np.stack([reference[rows], _as_stored(image[rows], reference, clip)]) / data_range
        known = np.isfinite(pair).all(axis=0)
        if known.all():
            _, local = structural_similarity(*pair, data_range=1.0, channel_axis=2, full=True)
        else:
            local, known = _local_ssim_around_holes(pair, known)
        valid = known[edge:-edge, edge:-edge]
        total += float(local[edge:-edge, edge:-edge].sum(where=valid))
        count += int(valid.sum())
    return total, count


def _local_ssim_around_holes(pair: NDArray, known: NDArray) -> tuple[NDArray, NDArray]:
    """SSIM from only the known values of each window, and where it has a meaning."""
    from scipy.ndimage import uniform_filter

    def window_sum(values: NDArray) -> NDArray:
        return uniform_filter(values, (_SSIM_WINDOW, _SSIM_WINDOW, 1)) * _SSIM_WINDOW**2

    x, y = np.where(known, pair, 0)
    count = np.rint(window_sum(known.astype(np.float64)))
    known = known & (count > 1)  # A variance needs two values.
    count = np.maximum(count, 2)
    mean_x, mean_y = window_sum(x) / count, window_sum(y) / count
    squared_means = mean_x**2 + mean_y**2
    variances = (window_sum(x**2 + y**2) - count * squared_means) / (count - 1)
    covariance = (window_sum(x * y) - count * mean_x * mean_y) / (count - 1)
    brightness = (2 * mean_x * mean_y + _SSIM_C1) / (squared_means + _SSIM_C1)
    return brightness * (2 * covariance + _SSIM_C2) / (variances + _SSIM_C2), known
