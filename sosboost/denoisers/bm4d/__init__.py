"""BM3D across frames: groups of small cubes, which follow motion where there is any.

Cubes are BM4D's (Maggioni, Katkovnik, Egiazarian and Foi, 2013). Here a cube's slices lie along a
path, so that one filter serves volumes and video. Its estimate pilots regressions among single
patches, which hold up where motion is too fast or too tangled for cubes.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sosboost.compute.buffers import Floats
from sosboost.compute.progress import part
from sosboost.denoisers.bm3d import BM3D, preset_settings
from sosboost.denoisers.bm4d.filtering import filter_groups, noise_table
from sosboost.denoisers.bm4d.likeness import Link, changes_smoothly
from sosboost.denoisers.bm4d.regression import patch_noise, regress_groups
from sosboost.denoisers.bm4d.scales import halved, halved_spectrum, take_broad_shapes
from sosboost.denoisers.bm4d.significant import put_back_significant
from sosboost.denoisers.bm4d.stage import Stage, run_stage
from sosboost.denoisers.contract import Denoiser, ImageContext, Planes

# The first stage thresholds. Each later one is piloted by the one before.
_VIDEO = (Stage(10, 4, 8, every=3), Stage(1, 8, 32), Stage(1, 8, 64))
# Through a volume cubes are as good as regression, and the two err differently.
_VOLUME = (
    Stage(4, 4, 16, span=4, every=2),
    Stage(1, 8, 32, keep=0.4),
    Stage(4, 4, 32, span=4, every=2),
    Stage(1, 8, 64, keep=0.5),
)
_THRESHOLD, _LATER_VARIANCE = 2.8, 0.85
# Where frames are barely alike, as with darting spots, BM3D's wide search has much to add.
_ALONE_SHARE_BY_LIKENESS = ((0.62, 0.76), (0.65, 0.0))
_DOUBTFUL_SHARE, _MOST_SHARE = 0.1, 0.9
_LEAST_HALVED_SIDE = 32
_COARSE_STAGES = 3
# For progress. Times are in stages at full size.
_TIME_ALONE, _TIME_HALVED = 1.5, 1.2


class BM4D(Denoiser):
    """Denoises the frames that `links` join, given as planes (frames * channels, H, W).

    A pixel is grouped with those of up to `neighbours` frames on each side. Of BM3D's settings,
    `threshold`, `wiener_noise` and `wiener` apply.
    """

    uses_spectrum = True
    spectrum_weighting = 0.0

    def __init__(
        self,
        context: ImageContext,
        params: Mapping[str, Any],
        links: Sequence[Link],
        neighbours: int,
    ) -> None:
        self._alone = BM3D(context, params)
        usual, given = preset_settings(context), self._alone.settings
        self._threshold = _THRESHOLD * given.threshold / usual.threshold
        self._later_variance = _LATER_VARIANCE * given.wiener_noise / usual.wiener_noise
        self._used = slice(1 if not given.wiener else -1 if context.preset == "fast" else None)
        self._spectra = [None] * context.channels if context.spectra is None else [*context.spectra]
        self._neighbours = neighbours
        self._flows = np.stack([link.flow for link in links])
        shared = float(np.median([link.shared for link in links]))
        self._shared = float(np.clip(shared - _DOUBTFUL_SHARE, 0, _MOST_SHARE))
        likeness = np.median([link.likeness for link in links])
        self._alone_share = float(np.interp(likeness, *_ALONE_SHARE_BY_LIKENESS))
        self._stages: list[tuple[Stage, float]] = []

    def __call__(self, planes: Planes, sigma: float) -> Planes:
        noisy = planes.reshape(len(self._flows) + 1, -1, *planes.shape[1:])
        if not self._stages:
            volume = changes_smoothly(noisy[:, 0], self._flows, sigma, self._spectra[0])
            self._stages = self._fitted(_VOLUME if volume else _VIDEO)
            self._alone_share = 0.0 if volume else self._alone_share
        scale = _Scale(self._stages, self._flows, sigma, self._spectra, self._shared)
        together = len(self._stages) + _TIME_HALVED
        alone = _TIME_ALONE / (_TIME_ALONE + together) if self._alone_share else 0
        with part(1 - alone):
            estimate = scale.denoise(noisy)
        for before, after in zip(noisy, estimate, strict=True) if self._alone_share else ():
            with part(alone / len(noisy)):
                after += self._alone_share * (self._alone(before, sigma) - after)
        for channel, spectrum in enumerate(self._spectra):
            put_back_significant(noisy[:, channel], estimate[:, channel], sigma, spectrum)
        estimate = estimate.reshape(planes.shape)
        # Each frame keeps its own brightness, however that flickers.
        for before, after in zip(planes, estimate, strict=True):
            after += (before - after).mean(dtype=np.float64)
        return estimate

    def _fitted(self, stages: Sequence[Stage]) -> list[tuple[Stage, float]]:
        """`stages` within the frames that may be used, and with the settings' variances."""
        deepest = min(len(self._flows), 2 * self._neighbours) + 1
        first, *later = (
            stage._replace(depth=min(stage.depth, deepest), span=min(stage.span, self._neighbours))
            for stage in stages[self._used]
        )
        return [(first, self._threshold**2), *((stage, self._later_variance) for stage in later)]


@dataclass(frozen=True)
class _Scale:
    """The filter at one size of the frames. Each stage comes with its factor on the variance."""

    stages: Sequence[tuple[Stage, float]]
    flows: Floats
    sigma: float
    spectra: Sequence[NDArray | None]
    shared: float

    def denoise(self, noisy: Floats) -> Floats:
        first, *later = self.stages
        halves = min(noisy.shape[2:]) >= _LEAST_HALVED_SIDE
        share = 1 / (len(self.stages) + _TIME_HALVED * halves)
        with part(share * _TIME_HALVED * halves):
            small = self._halved().denoise(halved(noisy)) if halves else None
        with part(share):
            estimate = self._run(*first, noisy, None)
        if small is not None and later:  # A pilot's broad noise would be kept as if it were detail.
            take_broad_shapes(estimate, small)
        for stage in later:
            with part(share):
                estimate = self._run(*stage, noisy, estimate)
        if small is not None:
            take_broad_shapes(estimate, small)
        return estimate

    def _halved(self) -> "_Scale":
        return replace(
            self,
            stages=self.stages[:_COARSE_STAGES],
            flows=self.flows[..., ::2, ::2] * np.float32(0.5),
            spectra=list(map(halved_spectrum, self.spectra)),
        )

    def _run(self, stage: Stage, factor: float, noisy: Floats, pilot: Floats | None) -> Floats:
        shape, variance = (stage.depth, stage.side), factor * self.sigma**2
        filters = [
            partial(regress_groups, patch_noise(variance, spectrum, self.shared))
            if stage.depth == 1
            else partial(filter_groups, noise_table(shape, variance, spectrum, self.shared))
            for spectrum in self.spectra
        ]
        return run_stage(stage, noisy, pilot, self.flows, filters)
