"""Undo the shift of the mean where noise was cut off at black or at white (after Foi, 2009).

A denoiser finds the mean of the clipped values, which lies inside the true brightness. How often
pixels of each brightness sit on the limit tells how wide the noise was before it was cut.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sosboost.compute.scale import is_number, spread_over
from sosboost.compute.strips import strips

_SAMPLE = 1 << 16
_LEAST_CLIPPED = 0.004  # Of the sample, which is then about 250 pixels.
_MOST_MISFIT = 0.2  # Simulated cut Gaussians stay under this, and photon counts do not.
_FEWEST_LEVELS = 3  # In a sigma. With fewer, rounding hides the shape of the noise.
_MOST_DENSITY = 1.2  # Half a Gaussian has 0.8 of its pixels a sigma where it is densest.
_CHANCE_SHARE = 0.03
_BINS = 8
_FEWEST_IN_BIN = 150  # A share is then good to 0.04.


def _clipped_moments(heights: NDArray) -> tuple[NDArray, NDArray]:
    """Mean and variance of max(height + noise, 0), for Gaussian noise of deviation one."""
    from scipy.special import ndtr

    kept, density = ndtr(heights), np.exp(-(heights**2) / 2) / np.sqrt(2 * np.pi)
    mean = heights * kept + density
    return mean, heights * mean + kept - mean**2


class _Fit(NamedTuple):
    """The noise's deviation before it was cut, and how badly a cut Gaussian fits the pixels."""

    sigma: float
    misfit: float


def declip(image: NDArray, noisy: NDArray) -> None:
    """Correct the denoised `image` (H, W, C) in place, given the `noisy` frame it came from."""
    sample = spread_over(noisy.shape[:2], _SAMPLE)
    observed, smooth = (frame[sample].T.astype(np.float64) for frame in (noisy, image))
    valid = (is_number(observed) & is_number(smooth)).all(axis=0)
    for sign in (1, -1) if valid.any() else ():
        values, means = sign * observed[:, valid], sign * smooth[:, valid]
        limits = values.min(axis=1)
        fits = {c: _fit(values[c] - limit, means[c] - limit) for c, limit in enumerate(limits)}
        found = {channel: fit for channel, fit in fits.items() if fit}
        # The channels decide together, since correcting some alone would make a colour cast.
        if found and np.mean([fit.misfit for fit in found.values()]) < _MOST_MISFIT:
            for channel, fit in found.items():
                _correct(image[..., channel], sign, limits[channel], fit.sigma)


def _fit(observed: NDArray, smooth: NDArray) -> _Fit | None:
    """From heights above a limit. None if no noise was cut off there.

    Photon counts pile up at zero too, and so does noise that was cut before a tone curve. Their
    means are not too high, and their shape gives them away.
    """
    on_limit = observed == 0
    if on_limit.mean() < _LEAST_CLIPPED or on_limit.all():
        return None
    from scipy.special import ndtr, ndtri

    reach = np.quantile(smooth[on_limit], 0.98) * 1.5
    if reach <= 0:
        return None
    bins = np.clip(smooth / reach * _BINS, 0, _BINS).astype(int)
    counts = np.bincount(bins, minlength=_BINS + 1)[:_BINS]

    def by_bin(values: NDArray) -> NDArray:
        return np.bincount(bins, values, _BINS + 1)[:_BINS] / np.maximum(counts, 1)

    clipped = by_bin(on_limit)
    # Even at black only half of the noise is cut off.
    weights = counts * clipped * (counts > _FEWEST_IN_BIN) * (clipped > 0.03) * (clipped < 0.62)
    if weights.sum() <= 0.3 * on_limit.sum():
        return None
    heights = -ndtri(np.clip(clipped, 0.01, 0.99))
    mean, variance = _clipped_moments(heights)
    sigmas = np.maximum(by_bin(observed), 1e-30) / mean
    sigma = float(np.average(sigmas, weights=weights))
    if not _has_even_levels(observed[~on_limit], sigma):
        return None
    spread = by_bin((observed - smooth) ** 2) / (variance * sigmas**2)
    just_above = by_bin(~on_limit & (observed < sigma / 2))
    expected = ndtr(sigma / 2 / sigmas - heights) - ndtr(-heights)
    misses = np.abs(spread - 1) + np.abs(just_above / np.maximum(expected, 1e-9) - 1)
    return _Fit(sigma, float(np.average(np.minimum(misses, 2), weights=weights)))


def _has_even_levels(heights: NDArray, sigma: float) -> bool:
    """Whether noise fills the levels above the limit. Photons keep to a few, even if smeared."""
    step, near = heights.min(), heights[heights < 2 * sigma]
    if sigma < _FEWEST_LEVELS * step or not near.size:
        return False
    fullest = np.unique(near, return_counts=True)[1].max() / heights.size
    return bool(fullest < _MOST_DENSITY * step / sigma + _CHANCE_SHARE)


def _correct(plane: NDArray, sign: int, limit: float, sigma: float) -> None:
    heights = np.linspace(0, 4, 65)
    means = _clipped_moments(heights)[0]
    # Light is never negative, so a mean below that of black itself goes to black.
    knots, shifts = sigma * np.append(0, means), sigma * np.append(0, heights - means)
    for rows in strips(*plane.shape):
        plane[rows] += sign * np.interp(sign * plane[rows] - limit, knots, shifts, right=0)
