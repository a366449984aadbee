"""Find what only one frame shows, such as a flash, in what filtering across frames has removed."""

import numpy as np
from numpy.typing import NDArray

from sosboost.compute.buffers import Floats
from sosboost.compute.spectrum import FREQUENCIES

_WIDTHS = (1.0, 2.2)  # Of the Gaussians that look for spots, in pixels.
_SIGNIFICANT = 5.0  # Noise passes this about once in a million pixels.
_RIM = 5
_MEDIAN_OF_NORMAL = 0.6745


def transients_in(removed: Floats, sigma: float, spectrum: NDArray | None) -> Floats:
    """The spots of `removed` (H, W) that are too strong for noise, and zero elsewhere."""
    from scipy import ndimage

    found = np.zeros(removed.shape, bool)
    for width in _WIDTHS:
        # Zeros beyond the edge, as mirrored noise would add up there.
        strength = np.abs(ndimage.gaussian_filter(removed, width, mode="constant", truncate=3))
        passed = np.exp(-((FREQUENCIES * width) ** 2))
        power = np.outer(passed, passed) * (1.0 if spectrum is None else spectrum)
        measured = float(np.median(strength[::3, ::3])) / _MEDIAN_OF_NORMAL
        found |= strength > _SIGNIFICANT * max(sigma * float(np.sqrt(power.mean())), measured)
    if not found.any():
        return np.zeros_like(removed)
    return ndimage.maximum_filter(found, _RIM) * removed
