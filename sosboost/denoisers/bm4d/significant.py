"""Put back what filtering across frames has removed, wherever that is too large to be noise.

Such filtering shrinks every change in time, and spreads it over the frames around: a flash, or a
whole cell that brightens a little. This is Tukey's twicing with a test. What was removed is
averaged over a window by the guided filter of He, Sun and Tang (2013), with the scene's mean over
time as the guide, so that the average keeps to a cell's outline.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sosboost.compute.buffers import Floats
from sosboost.compute.spectrum import FREQUENCIES
from sosboost.compute.threads import ordered_map


class Size(NamedTuple):
    """A change is looked for in windows of `side`, and is averaged over `restored` when put back.

    The input must depart from its mean over time by `changed` sigmas of such an average, and what
    was removed must pass `removed` sigmas. So a still scene gets no noise back. The change is put
    back in `frames` frames around its own, to which the filter has spread it.
    """

    side: int
    restored: int
    changed: float
    removed: float
    frames: int = 1


_SIZES = (Size(15, 15, 4.5, 2.8, frames=5), Size(7, 5, 6.0, 3.4), Size(3, 1, 6.0, 5.0))
_FLAT = 0.04  # In noise variances. A guide that varies less than this is taken for flat.
_MOST_SAMPLES = 1 << 16


def put_back_significant(
    noisy: Floats, estimate: Floats, sigma: float, spectrum: NDArray | None
) -> None:
    """Correct the `estimate` of some `noisy` frames (count, H, W) in place."""
    # With few photons, the noise is weaker than the sigma that the filter is told.
    every = np.s_[:, :: max(noisy.size // _MOST_SAMPLES, 1)]
    seen = float(np.var(noisy[every] - estimate[every]))
    told = sigma**2 * (1.0 if spectrum is None else float(spectrum.mean()))
    variance = min(told, max(1.05 * seen, told / 4))
    for size in _SIZES:
        _put_back(size, noisy, estimate, variance, spectrum)


def _put_back(
    size: Size, noisy: Floats, estimate: Floats, variance: float, spectrum: NDArray | None
) -> None:
    from scipy.ndimage import maximum_filter

    mean, guide = noisy.mean(axis=0), estimate.mean(axis=0)
    test, average = (_Guided(guide, side, _FLAT * variance) for side in (size.side, size.restored))
    noise = variance * _share_in_mean(size.side, spectrum)

    def removed(frame: int) -> Floats:
        return noisy[frame] - estimate[frame] - (mean - guide)

    def significant(frame: int) -> NDArray[np.bool_]:
        found = test.power(removed(frame)) > size.removed**2 * noise
        if found.any():
            found &= test.power(noisy[frame] - mean) > size.changed**2 * noise
        # A window's centre lies inside the change, whose rim must come back too.
        return maximum_filter(found, size.side // 3 * 2 + 1) if found.any() else found

    def restore(frame: int) -> None:
        reach = size.frames // 2
        places = np.any(found[max(frame - reach, 0) : frame + reach + 1], axis=0)
        if places.any():
            change = average.smoothed(removed(frame))
            # One average also takes in the rim, and so falls short. A second makes up for that.
            change += average.smoothed(removed(frame) - change)
            estimate[frame] += places * change

    found = list(ordered_map(significant, range(len(noisy))))
    list(ordered_map(restore, range(len(noisy))))


def _share_in_mean(side: int, spectrum: NDArray | None) -> float:
    """The variance of the noise's mean over a window, as a share of a pixel's."""
    if spectrum is None:
        return 1 / side**2
    passed = (np.sin(FREQUENCIES * side / 2) / np.sin(FREQUENCIES / 2)) ** 2
    return float(np.average(spectrum, weights=np.outer(passed, passed)) / spectrum.mean()) / side**2


class _Guided:
    """Fits slope * guide + offset to a plane, in each window of `side`."""

    def __init__(self, guide: Floats, side: int, flat: float) -> None:
        self._side, self._guide = side, guide - guide.mean()
        self._inside = _box(np.ones_like(guide), side)  # The share of a window in the frame.
        self._mean = self._mean_of(self._guide)
        self._variance = np.maximum(self._mean_of(self._guide**2) - self._mean**2, 0)
        self._flat = np.float32(flat)

    def _mean_of(self, plane: Floats) -> Floats:
        return _box(plane, self._side) / self._inside

    def _fit(self, plane: Floats) -> tuple[Floats, Floats]:
        """The slope, and the plane's mean."""
        mean = self._mean_of(plane)
        covariance = self._mean_of(self._guide * plane) - self._mean * mean
        return covariance / (self._variance + self._flat), mean

    def power(self, plane: Floats) -> Floats:
        """The mean square of the fit. A window at the edge has fewer pixels, and counts less."""
        slope, mean = self._fit(plane)
        return (slope**2 * self._variance + mean**2) * self._inside

    def smoothed(self, plane: Floats) -> Floats:
        slope, mean = self._fit(plane)
        return self._mean_of(slope) * self._guide + self._mean_of(mean - slope * self._mean)


def _box(plane: Floats, side: int) -> Floats:
    from scipy.ndimage import uniform_filter

    return uniform_filter(plane, side, mode="constant")
