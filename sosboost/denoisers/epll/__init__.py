"""EPLL (Zoran and Weiss, 2011), on a jittered grid of patches (Parameswaran et al., 2019)."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from sosboost.compute.buffers import Floats, scratch
from sosboost.compute.patches import Corners, coverage, gather, scatter
from sosboost.compute.progress import part
from sosboost.compute.tiles import Tile, blend, cropped_like, mirrored_to, tiles_of
from sosboost.denoisers.contract import Denoiser, ImageContext, Planes, configure, setting
from sosboost.denoisers.epll.mixture import NoisyMixture
from sosboost.denoisers.epll.prior import PATCH, SHIPPED, load_prior

PENALTIES = (1, 4, 8, 16, 32, 64)
HIGH_NOISE = {"default": 15.0, "fast": 30.0, "paper": 30.0}
"""From this sigma up, the last penalty is used too."""
_JITTER_PERIOD = 61


@dataclass(frozen=True)
class Settings:
    stride: int = setting(3, 1, PATCH)
    iterations: int = setting(5, 1, len(PENALTIES))
    shortlist: int = setting(4, 1, 64)
    taper: float = setting(2.5, 0, 8)
    prior: str = ""


_PRESETS = {
    "default": Settings(),
    "fast": Settings(stride=5, shortlist=2),
    "paper": Settings(stride=2, shortlist=8),
}


class EPLL(Denoiser):
    """Make every patch likely under a Gaussian mixture, by half-quadratic splitting.

    For each penalty b: Wiener-filter the patches of x under their likeliest component at variance
    sigma^2 / b, average them into a, and set x = (y + b a) / (1 + b). Channels are taken one at a
    time. Time falls with stride^2; a large `stride` shows as faint blocks in smooth areas.
    """

    spectrum_weighting = 1.0

    def __init__(self, context: ImageContext, params: Mapping[str, Any]) -> None:
        defaults = _PRESETS[context.preset]
        if context.sigma >= HIGH_NOISE[context.preset]:
            defaults = replace(defaults, iterations=len(PENALTIES))
        self.settings: Settings = configure("epll", defaults, params)
        self._prior = load_prior(Path(self.settings.prior or SHIPPED))
        self._window = np.kaiser(PATCH, self.settings.taper).astype(np.float32)
        # No pixel is left uncovered while two neighbours move apart by less than the overlap.
        self._reach = min((PATCH - self.settings.stride) // 2, self.settings.stride // 2)
        shape = (len(PENALTIES), 2, _JITTER_PERIOD, _JITTER_PERIOD)
        random = np.random.default_rng(context.seed)
        self._jitter = random.integers(-self._reach, self._reach + 1, shape)

    def __call__(self, planes: Planes, sigma: float) -> Planes:
        return cropped_like(planes, self._split(mirrored_to(PATCH, planes), sigma))

    def _split(self, noisy: Planes, sigma: float) -> Planes:
        estimate = noisy.copy()
        for iteration, penalty in enumerate(PENALTIES[: self.settings.iterations]):
            variance = max(sigma**2 / penalty, 1e-10)
            mixture = NoisyMixture(self._prior, variance, self.settings.shortlist)
            for plane in estimate:
                with part(1 / (self.settings.iterations * len(estimate))):
                    self._average_patches(plane, mixture, iteration)
            estimate *= penalty
            estimate += noisy
            estimate /= 1 + penalty
        return estimate

    def _average_patches(self, plane: Floats, mixture: NoisyMixture, iteration: int) -> None:
        taper = np.outer(self._window, self._window).ravel()

        def work(tile: Tile) -> tuple[Floats, Floats]:
            corners = self._corners(tile, plane.shape, iteration)
            buffer = scratch(len(corners), PATCH * PATCH)
            patches, means = gather(tile.cut(plane).copy(), corners, PATCH, buffer)
            mixture.filter(patches, means)
            patches *= taper
            total = np.zeros(tile.shape, np.float32)
            scatter(patches, corners, PATCH, total)
            counts = np.bincount(corners, minlength=total.size).reshape(total.shape)
            return total, coverage(counts, self._window)

        blend(tiles_of(plane.shape, PATCH, self._reach), work, plane)

    def _corners(self, tile: Tile, shape: tuple[int, ...], iteration: int) -> Corners:
        """The tile's share of this iteration's grid. Patches on the border stay on the border."""
        stride, (bottom, right) = self.settings.stride, (n - PATCH for n in shape)
        rows = tile.rows.grid(stride, bottom, iteration)[:, None]
        columns = tile.columns.grid(stride, right, iteration)
        moves = self._jitter[iteration][:, rows % _JITTER_PERIOD, columns % _JITTER_PERIOD]
        rows = np.clip(rows + moves[0] * ((rows > 0) & (rows < bottom)), 0, bottom)
        columns = np.clip(columns + moves[1] * ((columns > 0) & (columns < right)), 0, right)
        rows, columns = rows - tile.rows.pixels.start, columns - tile.columns.pixels.start
        return (rows * tile.shape[1] + columns).ravel()
