"""Denoisers from other packages: scikit-image's TV and wavelets, and the authors' BM3D.

None of them clips, and their results follow any gain or offset of the pixels.
"""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pywt
from skimage.restoration import denoise_tv_chambolle, denoise_wavelet

from sosboost.compute.threads import ordered_map
from sosboost.denoisers.contract import Denoiser, ImageContext, Planes, configure, setting
from sosboost.denoisers.outside.exchange import checked
from sosboost.denoisers.outside.remote import RemoteFunction
from sosboost.denoisers.outside.windows import by_windows, padded_to
from sosboost.errors import UsageError, import_extra


class _Standardised(Denoiser):
    """Works on channels with a mean of 0 and a sigma of 1."""

    def __call__(self, planes: Planes, sigma: float) -> Planes:
        if sigma <= 0:
            return planes.copy()
        mean = planes.mean(axis=(1, 2), keepdims=True, dtype=np.float64).astype(np.float32)
        result = self._denoise((planes - mean) / np.float32(sigma))
        result *= sigma
        result += mean
        return result

    @abstractmethod
    def _denoise(self, planes: Planes) -> Planes:
        """Remove noise of sigma 1. It may overwrite `planes`."""


# The best mean PSNR on gray and chroma crops of CC0 photos, at sigma 5 to 50 in 255.
_TV_WEIGHT, _TV_EXPONENT = 0.67, -0.35


@dataclass(frozen=True)
class _TotalVariationSettings:
    weight: float = setting(1.0, 1e-3, 100)
    """Multiplies the weight chosen for each channel; more is flatter."""
    iterations: int = setting(50, 1, 2000)


class TotalVariation(_Standardised):
    """Chambolle's solver for min |x - y|^2 / 2 + w TV(x) (Rudin, Osher and Fatemi, 1992).

    The weight w is in sigmas, and greater for a channel with less detail. The iterations are
    counted, as scikit-image's own stopping rule ends some images after a handful.
    """

    def __init__(self, context: ImageContext, params: Mapping[str, Any]) -> None:
        self._settings = configure("tv", _TotalVariationSettings(), params)

    def _denoise(self, planes: Planes) -> Planes:
        for plane in planes:
            plane[...] = self._smooth(plane)
        return planes

    def _smooth(self, plane: np.ndarray) -> np.ndarray:
        weight = self._settings.weight * _TV_WEIGHT * _detail(plane) ** _TV_EXPONENT
        count = self._settings.iterations
        side = max(512, 8 * count)

        def solve(window: Planes) -> np.ndarray:
            return denoise_tv_chambolle(window[0], weight, eps=0, max_num_iter=count)[None]

        # An iteration carries a value one pixel further, so these windows leave no seam.
        return by_windows(solve, plane[None], (side, side), count)[0]


def _detail(plane: np.ndarray, block: int = 4) -> float:
    """The typical step between the means of neighbouring blocks, less the noise's share."""
    rows, columns = plane.shape[0] // block, plane.shape[1] // block
    if min(rows, columns) < 2:
        return 1.0
    means = plane[: rows * block, : columns * block].reshape(rows, block, -1, block).mean((1, 3))
    step = np.mean([np.abs(np.diff(means, axis=axis)).mean() for axis in (0, 1)])
    noise_step = 2 / (block * np.sqrt(np.pi))
    return float(np.sqrt(max(step**2 - noise_step**2, 0.05**2)))


@dataclass(frozen=True)
class _WaveletSettings:
    wavelet: str = "sym4"
    levels: int = setting(4, 1, 8)
    shifts: int = setting(4, 1, 64)
    """Results for this many diagonal shifts are averaged; more shifts leave less ringing."""


class Wavelet(_Standardised):
    """BayesShrink soft thresholding (Chang, Yu and Vetterli, 2000), with cycle spinning."""

    def __init__(self, context: ImageContext, params: Mapping[str, Any]) -> None:
        self._settings = configure("wavelet", _WaveletSettings(), params)
        name = self._settings.wavelet
        if name not in pywt.wavelist(kind="discrete") or not pywt.Wavelet(name).orthogonal:
            raise UsageError(
                f"wavelet setting wavelet must name an orthogonal wavelet, such as haar, db4, "
                f"sym8 or coif2, not {name!r}"
            )

    def _denoise(self, planes: Planes) -> Planes:
        shifts = self._settings.shifts
        for plane in planes:
            plane[...] = sum(ordered_map(partial(self._shrink, plane), range(shifts))) / shifts
        return planes

    def _shrink(self, plane: np.ndarray, shift: int) -> np.ndarray:
        wavelet = self._settings.wavelet
        shifted = np.pad(plane, ((shift, 0), (shift, 0)), mode="symmetric")
        side = pywt.Wavelet(wavelet).dec_len
        levels = min(self._settings.levels, max(plane.shape).bit_length())
        # PyWavelets warns when its filter is longer than the coarsest band.
        padded = padded_to(shifted[None], side << levels, side << levels)[0]
        with np.errstate(all="ignore"):  # thresholding divides by coefficients that are zero
            result = denoise_wavelet(padded, 1.0, wavelet, wavelet_levels=levels)
        return result[shift : len(shifted), shift : shifted.shape[1]]


@dataclass(frozen=True)
class _ReferenceSettings:
    profile: str = "np"


_PROFILES = {
    "np": "BM3DProfile",
    "refilter": "BM3DProfileRefilter",
    "vn": "BM3DProfileVN",
    "high": "BM3DProfileHigh",
}
_REFERENCE_SIDE = 32
"""The package refuses or crashes on images that hold too few blocks."""


class ReferenceBM3D(_Standardised):
    """The `bm3d` package of Mäkinen, Azzari and Foi, licensed for non-commercial use only.

    It runs in a worker process, where Ctrl-C can stop its closed binary, and on one thread,
    because on more its result changes from run to run.
    """

    def __init__(self, context: ImageContext, params: Mapping[str, Any]) -> None:
        self._profile = configure("bm3d-ref", _ReferenceSettings(), params).profile
        if self._profile not in _PROFILES:
            known = ", ".join(_PROFILES)
            raise UsageError(
                f"bm3d-ref setting profile must be one of {known}, not {self._profile!r}"
            )
        import_extra("bm3d", "bm3d", "bm3d-ref")

    def _denoise(self, planes: Planes) -> Planes:
        _, height, width = planes.shape
        # Its thresholds assume that the image spans about 0 to 1.
        span = max(float(np.ptp(planes[0])), 8.0)
        image = padded_to(planes / span + 0.5, _REFERENCE_SIDE, _REFERENCE_SIDE).transpose(1, 2, 0)
        call = RemoteFunction("bm3d-ref", __name__, call_bm3d_package.__name__)
        answer = checked("bm3d-ref", call(image, 1 / span, self._profile), image.shape)
        return np.multiply(answer.transpose(2, 0, 1)[:, :height, :width] - 0.5, span, order="C")


def call_bm3d_package(image: np.ndarray, sigma: float, profile_name: str) -> np.ndarray:
    package = import_extra("bm3d", "bm3d", "bm3d-ref")
    profile = getattr(package, _PROFILES[profile_name])()
    profile.num_threads = 1
    try:
        return np.atleast_3d(package.bm3d(image, sigma, profile))
    except ValueError:  # its colour path fails when the luminance comes out flat
        return np.dstack(
            [package.bm3d(plane, sigma, profile) for plane in image.transpose(2, 0, 1)]
        )
