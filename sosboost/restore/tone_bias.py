"""Lift the shadows that a camera's tone curve has darkened by bending their noise."""

import numpy as np
from numpy.typing import NDArray

from sosboost.compute.resample import cell_means, interpolated
from sosboost.compute.strips import each_strip
from sosboost.compute.threads import ordered_map
from sosboost.noise.estimate.tone import LINEAR_PART, TOE

_CELL, _SMOOTHING = 8, 0.7  # The lift is then a mean over some 500 pixels, and so good to 6%.
_ROWS = 8 * _CELL


def correct_tone_bias(planes: NDArray, frame: NDArray, power: float, white: float) -> None:
    """A denoiser finds the mean of the values, but the true tone is the mean of their `power`.

    The gap between the two follows from what was removed from `frame` around each place.
    """
    from scipy import ndimage

    _, height, width = planes.shape

    def from_toe(values: NDArray) -> NDArray:
        return values.astype(np.float32).clip(0, white) / white + TOE

    def gaps_from(top: int) -> NDArray:
        rows = slice(top, top + _ROWS)
        x, y = from_toe(planes[:, rows]), from_toe(frame[rows].transpose(2, 0, 1))
        # The tangent is left out, or the coarse noise that was removed would come back.
        gaps = _raised(y, power) - _raised(x, power - 1) * (x + power * (y - x))
        return cell_means(_or_zero(gaps), _CELL)

    gaps = np.concatenate(list(ordered_map(gaps_from, range(0, height, _ROWS))), axis=1)
    gaps = ndimage.gaussian_filter(gaps, (0, _SMOOTHING, _SMOOTHING)).clip(0)

    def lift(rows: slice) -> None:
        x, (low, high) = from_toe(planes[:, rows]), LINEAR_PART
        light = _raised(x, power) + interpolated(gaps, (_CELL, _CELL), rows, width)
        share = np.clip((x - TOE - low) / (high - low), 0, 1)
        planes[:, rows] += _or_zero(white * share * (_raised(light, 1 / power) - x))

    each_strip(lift, height, width)


def _raised(values: NDArray, power: float) -> NDArray:
    """NumPy has vector code for its own power with AVX-512 alone."""
    return np.exp(np.log(values) * np.float32(power))


def _or_zero(values: NDArray) -> NDArray:
    """In place of NaN. Infinities were clipped, so this does a third of `nan_to_num`'s work."""
    np.copyto(values, 0, where=np.isnan(values))
    return values
