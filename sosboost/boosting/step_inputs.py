"""What the learned step's network is shown, in training and in use alike.

Planes are opponent channels in units of their noise, so no input depends on gain or offset.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from sosboost.compute.resample import linear_at
from sosboost.compute.spectrum import FREQUENCIES, GRID

VIEWS = 3
"""Of each channel: what was removed, the same whitened, and the estimate's detail."""

_RADIUS = np.hypot.outer(FREQUENCIES, FREQUENCIES)
_BAND = np.digitize(_RADIUS, [0.3, 0.7, 1.4, 2.4])
_BANDS = _BAND.max() + 1
CONDITIONS = 3 * _BANDS + 3
_LINEAR_UP_TO = 3.0  # In sigmas. Stronger detail is compressed, as a star may reach thousands.
_LARGEST_DETAIL = 1e18  # Its square still fits 32 bits.
_LEAST_POWER = 0.02  # So whitening raises no frequency more than sevenfold.
_MOST_FRAMES = 12  # The longest stack in training.


def views(noisy: NDArray, estimate: NDArray, spectra: NDArray | None) -> NDArray[np.float32]:
    """(C, VIEWS, H, W) from planes (C, H, W), whose noise has `spectra`; None is white."""
    shown = np.empty((len(noisy), VIEWS, *noisy.shape[1:]), np.float32)
    for channel, (removed, whitened, detail) in enumerate(shown):
        np.subtract(noisy[channel], estimate[channel], out=removed)
        whitened[...] = removed if spectra is None else _whitened(removed, spectra[channel])
        excess = (estimate[channel] - _local_means(estimate[channel])) / _LINEAR_UP_TO
        # This is arcsinh, for which NumPy has vector code with AVX-512 alone.
        size = np.minimum(np.abs(excess), _LARGEST_DETAIL)
        np.copysign(_LINEAR_UP_TO * np.log(size + np.sqrt(size * size + 1)), excess, out=detail)
    return shown


def _local_means(plane: NDArray) -> NDArray:
    """Over squares of 7x7 pixels, which is about a patch."""
    sums = np.pad(plane, 3, "symmetric")
    for _ in range(2):
        pairs = sums[:-1] + sums[1:]
        sums = (pairs[:-5] + pairs[2:-3] + pairs[4:-1] + sums[6:]).T
    return sums / 49


def conditions(
    spectra: NDArray | None, after_bm3d: bool, counts_photons: bool, frames: int = 1
) -> NDArray[np.float32]:
    """What holds for the whole image: the noise's power by band, and where the estimate came from.

    `frames` is the number of frames that were denoised together.
    """
    bands = np.zeros((3, _BANDS))
    for channel, spectrum in enumerate([] if spectra is None else spectra):
        powers = np.bincount(_BAND.ravel(), spectrum.ravel()) / np.bincount(_BAND.ravel())
        bands[channel] = np.log((powers + _LEAST_POWER) / (1 + _LEAST_POWER)) / 2
    joined = np.log(min(frames, _MOST_FRAMES)) / 2
    return np.array([*bands.ravel(), not after_bm3d, counts_photons, joined], np.float32)


def on_dct_grid(spectra: NDArray, shape: tuple[int, ...]) -> NDArray[np.float32]:
    """Each channel's spectrum at the frequencies of the DCT of planes of `shape`."""
    values = spectra.astype(np.float32)
    for axis in (2, 1):  # Whole rows are quick to copy, so they come last.
        values = linear_at(values, np.arange(shape[axis]) * GRID / shape[axis] - 0.5, axis)
    return values


def _whitened(plane: NDArray, spectrum: NDArray) -> NDArray:
    from scipy import fft

    coefficients = fft.dctn(plane)
    coefficients *= _whitening_gains(spectrum.astype(np.float64).tobytes(), plane.shape)
    return fft.idctn(coefficients, overwrite_x=True)


@lru_cache(maxsize=12)
def _whitening_gains(spectrum: bytes, shape: tuple[int, ...]) -> NDArray[np.float32]:
    """Most tiles of a picture have one shape."""
    gains = np.sqrt((1 + _LEAST_POWER) / (np.frombuffer(spectrum) + _LEAST_POWER))
    return on_dct_grid(gains.reshape(1, GRID, GRID), (1, *shape))[0]
