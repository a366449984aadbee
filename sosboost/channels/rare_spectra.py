"""Find small features with a spectrum of their own, which are too rare for a principal component.

This is Reed and Yu's anomaly detector, on what the components leave of the channels.
"""

from operator import itemgetter

import numpy as np
from numpy.typing import NDArray

BIN = 4
_WINDOWS = (1, 2, 4)  # In bins.
_SURROUNDINGS = 3  # In windows.
_FALSE_ALARMS = 0.01  # For each picture and window, if the noise is Gaussian.
_MOST = 8
_CLEAR = 3.0  # In deviations.
_NOISE_ALONE = 1.7  # A mean square, in variances.
_LEAST_SAMPLES = 4  # For each channel. With fewer, their covariance is not known.


def with_rare_spectra(axes: NDArray, bins: NDArray) -> NDArray[np.float64]:
    """Orthonormal `axes` (C, K), and more for what stands out in `bins` (C, frames, H, W)."""
    each = ((_contrasts(bins, side), _LEAST_SAMPLES * side**2 * len(bins)) for side in _WINDOWS)
    views = [(one, one @ one.T / one.shape[1]) for one, least in each if one.shape[1] > least]
    for _ in range(min(_MOST, len(axes) - axes.shape[1]) if views else 0):
        rest = np.eye(len(axes)) - axes @ axes.T
        excess, spectrum = max((_oddest(rest, *view) for view in views), key=itemgetter(0))
        if excess <= 1:
            break
        axes = np.column_stack([axes, spectrum / np.linalg.norm(spectrum)])
    return axes


def _contrasts(bins: NDArray, side: int) -> NDArray:
    """(C, places): the mean of a window, less that of its surroundings."""
    from scipy.ndimage import uniform_filter

    near, far = (uniform_filter(bins, (1, 1, n, n)) for n in (side, side * _SURROUNDINGS))
    inner = slice(side // 2, -(side // 2) or None)  # A mirrored edge counts its noise twice.
    return np.subtract(near, far, out=near)[..., inner, inner].reshape(len(bins), -1)


def _oddest(rest: NDArray, contrasts: NDArray, covariance: NDArray) -> tuple[float, NDArray]:
    """Within the space `rest`: the largest distance over what chance gives, and its spectrum."""
    from scipy.special import chdtri

    covariance = rest @ covariance @ rest
    powers, basis = np.linalg.eigh(covariance)
    if not (kept := powers > 1e-3 * powers[-1] + 1e-6).any():
        return 0.0, powers
    white = (basis[:, kept] / np.sqrt(powers[kept])).T.astype(np.float32) @ contrasts
    distances = np.einsum("cn,cn->n", white, white)
    spectrum = rest @ contrasts[:, distances.argmax()]
    # If a few channels hold the feature, the others would only add their noise to its spectrum.
    scores = spectrum**2 / np.maximum(covariance.diagonal(), 1e-12)
    if (clear := scores > _CLEAR**2).any() and scores[~clear].sum() < _NOISE_ALONE * (~clear).sum():
        spectrum = rest @ (spectrum * clear)
    return float(distances.max() / chdtri(kept.sum(), _FALSE_ALARMS / len(distances))), spectrum
