"""Take out noise that is wider than a patch, which a patch denoiser would keep as the patch's mean.

At a quarter of the size it is ordinary noise. BM3D finds it there, and its smooth part is
subtracted from the image before any scheme or denoiser runs.
"""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from sosboost import denoisers
from sosboost.compute.progress import listening
from sosboost.compute.resample import cell_means, interpolated
from sosboost.compute.spectrum import FREQUENCIES, halved
from sosboost.compute.strips import each_strip
from sosboost.denoisers.contract import ImageContext
from sosboost.restore.transforms import Transform

ZOOM = 4
# The power at the lowest frequencies must exceed that within a patch by more than the estimate's
# usual error, which is about a fifth.
_LEAST_EXCESS = 1.2
_SMOOTHING = 0.5  # In small pixels. It keeps their aliasing out of the image.
_MISSED = 0.4  # The share of the power that BM3D leaves in, chosen on simulated cameras.
_RADIUS = np.hypot.outer(FREQUENCIES, FREQUENCIES)


def coarse_channels(spectra: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Which opponent channels have such noise."""
    wide = spectra[:, _RADIUS < 0.25].mean(axis=1)
    narrow = spectra[:, (_RADIUS > 0.5) & (_RADIUS < 1.2)].mean(axis=1)
    return wide > _LEAST_EXCESS * narrow


def remaining_spectra(spectra: NDArray[np.float64]) -> NDArray[np.float64]:
    """The spectra of the noise that `RemoveCoarseNoise` leaves."""
    # Averaging down, smoothing and interpolating up add their variances.
    taken = np.exp(-(_RADIUS**2) * ZOOM**2 * (1 / 12 + _SMOOTHING**2 + 1 / 6) / 2)
    left = _MISSED + (1 - _MISSED) * (1 - taken) ** 2
    return spectra * np.where(coarse_channels(spectra)[:, None, None], left, 1)


@dataclass
class RemoveCoarseNoise(Transform):
    """In `to_opponent @ planes`, the noise has the power `spectra` times `sigma` squared."""

    spectra: NDArray[np.float64]
    to_opponent: NDArray[np.float64]
    sigma: float
    _removed: NDArray[np.float32] | None = field(default=None, init=False)

    def forward(self, planes: NDArray) -> NDArray:
        from scipy import ndimage

        if min(planes.shape[1:]) < 8 * ZOOM:
            return planes
        small = cell_means(planes, ZOOM)
        small = np.einsum("ij,jhw->ihw", self.to_opponent, small).astype(np.float32, order="C")
        spectra = halved(halved(self.spectra))
        level = float(np.sqrt(spectra[0].mean()))
        context = ImageContext(self.sigma * level, len(planes), spectra=spectra / level**2)
        with listening(None):  # It is too brief to count as progress.
            noise = small - denoisers.create("bm3d", context, {})(small, context.sigma)
        noise = ndimage.gaussian_filter(noise, (0, _SMOOTHING, _SMOOTHING))
        back = np.linalg.inv(self.to_opponent) * coarse_channels(self.spectra)
        self._removed = np.einsum("ij,jhw->ihw", back, noise).astype(np.float32)
        _add_enlarged(planes, -self._removed)
        return planes

    def put_back(self, planes: NDArray) -> None:
        """Undo `forward` on the noisy planes, for a network that can tell small colours in them."""
        if self._removed is not None:
            _add_enlarged(planes, self._removed)


def _add_enlarged(planes: NDArray, small: NDArray) -> None:
    def add(rows: slice) -> None:
        planes[:, rows] += interpolated(small, (ZOOM, ZOOM), rows, planes.shape[2])

    each_strip(add, *planes.shape[1:])
