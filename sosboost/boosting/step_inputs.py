"""What the learned step's network is shown, in training and in use alike.

Planes are opponent channels in units of their noise, so no input depends on gain or offset.
"""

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
_DETAIL_WIDTH = 7  # About a patch.
_LINEAR_UP_TO = 3.0  # In sigmas. Stronger detail is compressed, as a star may reach thousands.
_LEAST_POWER = 0.02  # So whitening raises no frequency more than sevenfold.
_MOST_FRAMES = 12  # The longest stack in training.


def views(noisy: NDArray, estimate: NDArray, spectra: NDArray | None) -> NDArray[np.float32]:
    """(VIEWS, C, H, W) from planes (C, H, W), whose noise has `spectra`; None is white."""
    from scipy import ndimage

    removed = noisy - estimate
    detail = estimate - ndimage.uniform_filter(estimate, (1, _DETAIL_WIDTH, _DETAIL_WIDTH))
    detail = _LINEAR_UP_TO * np.arcsinh(detail / _LINEAR_UP_TO)
    whitened = removed if spectra is None else _whitened(removed, spectra)
    return np.stack([removed, whitened, detail], dtype=np.float32)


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
    for axis in (1, 2):
        values = linear_at(values, np.arange(shape[axis]) * GRID / shape[axis] - 0.5, axis)
    return values


def _whitened(planes: NDArray, spectra: NDArray) -> NDArray:
    from scipy import fft

    gains = on_dct_grid(np.sqrt((1 + _LEAST_POWER) / (spectra + _LEAST_POWER)), planes.shape)
    return fft.idctn(fft.dctn(planes, axes=(1, 2)) * gains, axes=(1, 2))
