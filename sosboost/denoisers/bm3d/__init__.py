"""BM3D (Dabov, Foi, Katkovnik and Egiazarian, 2007)."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sosboost.compute.buffers import Floats
from sosboost.compute.progress import part
from sosboost.compute.resample import cell_means, interpolated
from sosboost.compute.spectrum import halved
from sosboost.compute.strips import each_strip
from sosboost.compute.tiles import Tile, blend, cropped_like, mirrored_to, tiles_of
from sosboost.denoisers.bm3d.filtering import filter_groups
from sosboost.denoisers.bm3d.matching import PATCH, match
from sosboost.denoisers.bm3d.transforms import NAMES, Transform, transform_named
from sosboost.denoisers.bm3d.variances import noise_table
from sosboost.denoisers.contract import Denoiser, ImageContext, Planes, configure, setting
from sosboost.errors import UsageError

HIGH_NOISE, VERY_HIGH_NOISE = 40.0, 60.0
TILE_SHAPE = (256, 128)  # Narrow, so that the rows in use fit the second-level cache.
_HALF_SIZE_SHARE = 0.15  # Of the time, for progress.


@dataclass(frozen=True)
class Settings:
    step: int = setting(3, 1, PATCH)
    window: int = setting(39, 1, 89)
    hard_group: int = setting(16, 1, 64)
    wiener_group: int = setting(32, 1, 64)
    hard_match: float = setting(3000.0, 0)
    wiener_match: float = setting(400.0, 0)
    threshold: float = setting(2.7, 0)
    wiener_noise: float = setting(1.0, 0)
    hard_transform: str = "bior1.5"
    wiener: bool = True


def preset_settings(context: ImageContext) -> Settings:
    settings = Settings()
    if context.sigma > HIGH_NOISE:
        settings = Settings(hard_group=32, hard_match=25000.0, wiener_match=3500.0, threshold=2.8)
    if context.preset == "paper" and context.sigma > VERY_HIGH_NOISE:
        # With groups of 32, 8x8 patches fall short of the published results here.
        settings = replace(settings, hard_group=64, wiener_group=64)
    if context.preset != "paper":
        looser = max(settings.wiener_match, 1000.0)
        settings = replace(settings, threshold=2.8, wiener_noise=0.85, wiener_match=looser)
        if context.spectra is not None:
            # Sinusoids keep a spectrum's bands apart. Overlapping patches share most of their
            # noise, so a third as many do as well, if they are filtered a little harder.
            settings = replace(settings, hard_transform="dct", step=5)
            settings = replace(settings, threshold=3.0, wiener_noise=1.0)
    if context.preset == "fast":
        settings = replace(settings, step=settings.step + 2, window=23, wiener_group=16)
    return settings


class _Stage(NamedTuple):
    group: int
    match_threshold: float
    transform: Transform
    variance: float
    spectra: NDArray | None


class BM3D(Denoiser):
    """Stack similar 8x8 patches, shrink each stack in a 3-D transform, and average the patches.

    The first stage zeroes coefficients under `threshold` sigmas. The second matches again on that
    estimate and uses it as the pilot of a Wiener filter. All channels share the groups found on
    luminance. Time grows with window^2 / step^2; a larger `step` shows first as grain along edges.
    Under correlated noise, luminance is also filtered at half its size, and the two are averaged.
    """

    uses_spectrum = True
    spectrum_weighting = 0.0

    def __init__(self, context: ImageContext, params: Mapping[str, Any]) -> None:
        self.settings: Settings = configure("bm3d", preset_settings(context), params)
        self._spectra = context.spectra
        self._at_half_size_too = context.spectra is not None and context.preset != "paper"
        if self.settings.window % 2 == 0:
            raise UsageError(f"bm3d setting window must be odd, not {self.settings.window}")
        for group in (self.settings.hard_group, self.settings.wiener_group):
            if group.bit_count() != 1:
                raise UsageError(f"bm3d group sizes must be powers of two, not {group}")
        if self.settings.hard_transform not in NAMES:
            raise UsageError("bm3d setting hard_transform must be bior1.5 or dct")

    def __call__(self, planes: Planes, sigma: float) -> Planes:
        noisy = mirrored_to(PATCH, planes)
        halves = self._at_half_size_too and min(noisy.shape[1:]) >= 4 * PATCH
        with part(1 - _HALF_SIZE_SHARE if halves else 1):
            estimate = self._both_stages(noisy, sigma, self._spectra)
        if halves:
            with part(_HALF_SIZE_SHARE):
                self._blend_in_half_size(noisy[:1], estimate[:1], sigma)
        return cropped_like(planes, estimate)

    def _blend_in_half_size(self, noisy: Planes, estimate: Planes, sigma: float) -> None:
        """Correlated noise makes false matches, and at half the size it makes other ones."""
        assert self._spectra is not None
        _, height, width = noisy.shape
        change = self._both_stages(cell_means(noisy, 2), sigma, halved(self._spectra[:1]))
        change -= cell_means(estimate, 2)

        def add(rows: slice) -> None:
            estimate[:, rows] += interpolated(change, (2, 2), rows, width) / 2

        each_strip(add, height, width)

    def _both_stages(self, noisy: Planes, sigma: float, spectra: NDArray | None) -> Planes:
        s = self.settings
        basis = transform_named(s.hard_transform)
        hard = _Stage(s.hard_group, s.hard_match, basis, (s.threshold * sigma) ** 2, spectra)
        with part(1 / 2 if s.wiener else 1):
            estimate = self._run(hard, noisy, None, sigma)
        if not s.wiener:
            return estimate
        basis = transform_named("dct")
        wiener = _Stage(s.wiener_group, s.wiener_match, basis, s.wiener_noise * sigma**2, spectra)
        with part(1 / 2):
            return self._run(wiener, noisy, estimate, sigma)

    def _run(self, stage: _Stage, noisy: Planes, pilot: Planes | None, sigma: float) -> Planes:
        """One stage. The second overwrites its pilot, which saves a copy of the image."""
        channels, height, width = noisy.shape
        step, window = self.settings.step, self.settings.window
        spectra = [None] * channels if stage.spectra is None else list(stage.spectra)
        noise = [noise_table(stage.transform, stage.variance, spectrum) for spectrum in spectra]

        def work(tile: Tile) -> tuple[Floats, Floats]:
            source = tile.cut(noisy).copy()
            guide = source if pilot is None else tile.cut(pilot).copy()
            rows = tile.rows.grid(step, height - PATCH) - tile.rows.pixels.start
            columns = tile.columns.grid(step, width - PATCH) - tile.columns.pixels.start
            # Luminance of three orthonormal channels has three times the squared contrast.
            threshold = stage.match_threshold * channels
            groups = match(guide[0], sigma, rows, columns, window, stage.group, threshold)
            own_pilot = None if pilot is None else guide
            return filter_groups(source, own_pilot, *groups, stage.transform, noise)

        out = np.empty_like(noisy) if pilot is None else pilot
        return blend(tiles_of(noisy.shape, PATCH, window // 2, TILE_SHAPE), work, out)
