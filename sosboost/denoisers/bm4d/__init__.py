"""BM3D across frames: groups of small cubes, which follow motion where there is any.

Cubes are BM4D's (Maggioni, Katkovnik, Egiazarian and Foi, 2013). Here a cube's slices lie along a
path, so that one filter serves volumes and video.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sosboost.compute.buffers import Floats
from sosboost.compute.progress import part
from sosboost.compute.threads import ordered_map
from sosboost.denoisers.bm3d import BM3D, preset_settings
from sosboost.denoisers.bm4d.filtering import noise_table
from sosboost.denoisers.bm4d.likeness import Link, compare
from sosboost.denoisers.bm4d.scales import halved, halved_spectrum, take_broad_shapes
from sosboost.denoisers.bm4d.stage import Stage, run_stage
from sosboost.denoisers.bm4d.transients import transients_in
from sosboost.denoisers.contract import Denoiser, ImageContext, Planes

# The first stage thresholds. Each later one is a Wiener filter, piloted by the one before.
_VOLUME = (Stage(4, 4, 16, 5, 4), Stage(5, 5, 16, 5, 4), Stage(4, 4, 32, 5, 4))
_VIDEO = (Stage(10, 4, 8, 3, 8), Stage(8, 5, 16, 4, 8), Stage(3, 8, 32, 4, 8))
_THRESHOLD = 2.75
_LAG, _LASTING = 5, 0.6  # In a video, frames this far apart are still this alike.
# Where frames are only partly alike, as with darting spots, BM3D's wide search has much to add.
_ALONE_SHARE_BY_LIKENESS = ((0.68, 0.87), (0.55, 0.0))
_DOUBTFUL_SHARE, _MOST_SHARE = 0.1, 0.9
_LEAST_HALVED_SIDE = 32
_COARSE_STAGES = 2
# For progress. Times are in stages at full size, and the whole counts as BM3D's two passes.
_TIME_ALONE, _TIME_HALVED, _TIME_TRANSIENTS, _PASSES = 1.5, 0.7, 0.1, 2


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
        threshold = _THRESHOLD * given.threshold / usual.threshold
        wiener_stages = 0 if not given.wiener else 1 if context.preset == "fast" else 2
        self._variances = [threshold**2] + [given.wiener_noise / usual.wiener_noise] * wiener_stages
        self._spectra = [None] * context.channels if context.spectra is None else [*context.spectra]
        self._neighbours = neighbours
        self._flows = np.stack([link.flow for link in links])
        shared = float(np.median([link.shared for link in links]))
        self._shared = float(np.clip(shared - _DOUBTFUL_SHARE, 0, _MOST_SHARE))
        likeness = np.median([link.likeness for link in links])
        self._alone_share = float(np.interp(likeness, *_ALONE_SHARE_BY_LIKENESS))
        self._stages: list[Stage] = []

    def __call__(self, planes: Planes, sigma: float) -> Planes:
        noisy = planes.reshape(len(self._flows) + 1, -1, *planes.shape[1:])
        self._stages = self._stages or self._stages_for(noisy, sigma)
        stages = list(zip(self._stages, self._variances, strict=False))
        scale = _Scale(stages, self._flows, sigma, self._spectra, self._shared)
        alone = _TIME_ALONE / (_TIME_ALONE + len(stages) + _TIME_HALVED) if self._alone_share else 0
        samples = _PASSES * planes.size
        with part(1 - alone, samples):
            estimate = scale.denoise(noisy)
        for before, after in zip(noisy, estimate, strict=True) if self._alone_share else ():
            with part(alone / len(noisy), samples):
                after += self._alone_share * (self._alone(before, sigma) - after)
        estimate = estimate.reshape(planes.shape)
        # Each frame keeps its own brightness, however that flickers.
        for before, after in zip(planes, estimate, strict=True):
            after += (before - after).mean(dtype=np.float64)
        return estimate

    def _stages_for(self, noisy: Floats, sigma: float) -> list[Stage]:
        """Deep cubes if detail lasts for many frames, and else shallow ones."""
        lag, spectrum = min(_LAG, len(noisy) - 1), self._spectra[0]
        likeness = [
            compare(noisy[at, 0], noisy[at + lag, 0], self._flows[at : at + lag], sigma, spectrum)[
                0
            ]
            for at in range(0, len(noisy) - lag, lag)
        ]
        deepest = min(len(noisy), 2 * self._neighbours + 1)
        return [
            stage._replace(depth=min(stage.depth, deepest), span=min(stage.span, self._neighbours))
            for stage in (_VIDEO if np.median(likeness) > _LASTING else _VOLUME)
        ]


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
        share = 1 / (len(self.stages) + _TIME_HALVED * halves + 2 * _TIME_TRANSIENTS)
        with part(share):
            estimate = self._run(*first, noisy, None)
        # A flash is kept out of the later stages, which would smear it over its neighbours.
        steady = noisy.copy()
        with part(share * _TIME_TRANSIENTS):
            self._add_transients(steady, -1, noisy, estimate)
        for stage in later:
            with part(share):
                estimate = self._run(*stage, steady, estimate)
        del steady
        if halves:
            with part(share * _TIME_HALVED):
                take_broad_shapes(estimate, self._halved().denoise(halved(noisy)))
        with part(share * _TIME_TRANSIENTS):
            self._add_transients(estimate, 1, noisy, estimate)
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
        noise = [noise_table(shape, variance, spectrum, self.shared) for spectrum in self.spectra]
        return run_stage(stage, noisy, pilot, self.flows, noise)

    def _add_transients(self, to: Floats, sign: int, noisy: Floats, estimate: Floats) -> None:
        def add(at: tuple[int, ...]) -> None:
            removed = noisy[at] - estimate[at]
            to[at] += sign * transients_in(removed, self.sigma, self.spectra[at[1]])

        for _ in ordered_map(add, np.ndindex(noisy.shape[:2])):
            pass
