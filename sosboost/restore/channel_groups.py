"""Settle, from a sample, which channels are denoised together, and by what noise."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from sosboost import denoisers
from sosboost.boosting.method import Method
from sosboost.compute.frames import Stack
from sosboost.compute.resample import cell_means
from sosboost.compute.scale import is_number, spread_over
from sosboost.compute.spectrum import GRID
from sosboost.compute.threads import checkpoint
from sosboost.compute.windows import is_wide
from sosboost.noise.estimate.blind import estimate
from sosboost.noise.model import NoiseModel
from sosboost.noise.place import LevelMap
from sosboost.restore.components import (
    CELL,
    Mix,
    band_variances,
    correlated,
    detail_of,
    fine_correlation,
    least_power,
    noise_left,
    related,
)
from sosboost.restore.holes import fill_holes
from sosboost.restore.one_block import Settings, prepared_part
from sosboost.restore.pipeline import Restored, restore
from sosboost.restore.preparation import NoiseSource, prepare
from sosboost.restore.rare_spectra import BIN
from sosboost.restore.seams import Area
from sosboost.restore.steps import FillHoles, Step, forward
from sosboost.restore.survey import Sample, Survey
from sosboost.restore.whitening import Contrast, whitening_for

_SAMPLED = 1 << 21  # Pixels of a channel.
_CELLS_IN_ALL, _CELLS_OF_EACH = 1 << 15, (128, 512)
_BINS_IN_ALL = 1 << 23
_FEWEST_CELLS = 9
_MOST_MISSING = 0.25  # Of a cell.
_ENOUGH_KEPT = 0.8  # As `Curve.share_kept`.
_SHARED_BELOW = 0.6  # As `least_power`.
_COARSE = 1.3  # As `Leveller.level`.
_MOST_GRAIN_SHARED = 0.6  # As `fine_correlation`.


class Channel(NamedTuple):
    """A stack (frames, H, W, 1 or 3), its missing pixels, and what is known of its noise."""

    stack: Stack
    missing: Stack | None
    noise: NoiseSource
    data_range: float | None = None

    def restored(self, method: Method, **options: Any) -> Iterator[Restored]:
        """`options` are the further ones of `restore`."""
        stack, missing, noise, data_range = self
        return restore(
            stack, method, noise=noise, data_range=data_range, missing=missing, **options
        )


@dataclass(frozen=True)
class Leveller:
    """Gives one channel's noise a deviation of one at every brightness."""

    settings: Settings
    survey: Survey

    @property
    def level(self) -> float:
        """Of the noise in the detail that channels are compared by, over its sigma."""
        return float(np.sqrt(band_variances(self._spectrum).mean()))

    @property
    def _spectrum(self) -> NDArray:
        spectra = self.survey.noise.spectra
        return np.ones((GRID, GRID)) if spectra is None else spectra[0]

    @property
    def spectrum(self) -> NDArray:
        """Of the levelled noise."""
        return self._spectrum / self.level**2

    def frames(self, pixels: NDArray, area: Area) -> list[tuple[NDArray, list[Step]]]:
        """Each frame of an `area` without its defects, and the steps that level it."""
        prepared, _ = prepared_part(self.settings, self.survey, area, pixels)
        return [(frame, self.steps(frame, prepared.noise.by_place)) for frame in prepared.stack]

    def steps(self, frame: NDArray, by_place: LevelMap | None = None) -> list[Step]:
        """Grain and place are left to the components, as they would make the channels unlike."""
        has_clean = by_place and not by_place.factors.all()
        clean = LevelMap(np.sign(by_place.factors)) if by_place and has_clean else None
        noise = replace(self.survey.noise, spectra=None, by_place=clean)
        noise = replace(noise, clipped=noise.clipped and not (by_place and by_place.varies))
        whitening = whitening_for(noise, self.settings.method, self.survey.contrast)
        steps = [step for step in whitening.steps(frame) if not isinstance(step, FillHoles)]
        return [*steps, _Divide(float(whitening.mixing[0, 0]) * noise.sigma * self.level)]


@dataclass
class _Divide(Step):
    divisor: float

    def forward(self, planes: NDArray) -> NDArray:
        return planes / np.float32(self.divisor)

    def inverse(self, planes: NDArray) -> NDArray:
        return planes * np.float32(self.divisor)


@dataclass(frozen=True)
class Group:
    """Channels that are denoised together. `sources` give the noise of the planes of `mix`."""

    members: list[int]
    levellers: Sequence[Leveller]
    mix: Mix
    sources: Sequence[NoiseSource]

    @property
    def extra_planes(self) -> int:
        return len(self.sources) - len(self.members)

    @property
    def method(self) -> Method:
        """For the planes. What it leaves out is done to the channels."""
        return replace(
            self.levellers[0].settings.method,
            remove_hot_pixels=False,
            remove_stripes=False,
            keep_grain=None,
            rician=False,
        )


def groups_among(channels: dict[int, Channel], method: Method) -> list[Group]:
    """Of gray `channels` of one shape, by their numbers. Those in no group are denoised alone.

    An outside denoiser is promised the picture itself, and the paper knows of no such groups.
    """
    channels = {at: one for at, one in channels.items() if one.noise != 0}
    if len(channels) < 2 or method.preset == "paper" or denoisers.class_of(method.denoiser).outside:
        return []
    most = int(np.clip(_CELLS_IN_ALL // len(channels), *_CELLS_OF_EACH))
    cells = _common_cells({at: _cells(_sample(one).pixels, most) for at, one in channels.items()})
    if len(cells) < 2:
        return []
    members = {}
    # This glance saves measuring the noise of channels that have nothing in common.
    hopeful = correlated(np.array([detail_of(one) for one in cells.values()]))
    for at in np.compress(hopeful, list(cells)).tolist():
        leveller, pixels = _surveyed(channels[at], method)
        noise = leveller.survey.noise
        if noise.sigma and not noise.mosaic:
            kept = noise.curves[0].share_kept(cells[at].mean(axis=(1, 2)))
            bins = _bins(leveller, pixels, _BINS_IN_ALL // len(cells))
            members[at] = _Member(leveller, _levelled(leveller, cells[at]), bins, kept)
    first = next(iter(channels.values()))
    return list(_groups_of(members, first.noise is None and len(first.stack) > 1))


class _Member(NamedTuple):
    """A channel's sample, levelled."""

    leveller: Leveller
    cells: NDArray
    bins: NDArray
    kept: NDArray
    """`Curve.share_kept` of each cell."""


def _groups_of(members: dict[int, _Member], may_change: bool) -> Iterator[Group]:
    """Noise that `may_change` from frame to frame is measured in the planes, as in any stack."""
    if len(members) < 2:
        return
    pairs = [(one.cells, one.leveller.spectrum) for one in members.values()]
    detail = np.array([detail_of(*pair) for pair in pairs])
    # Where photons are few, levelling leaves less noise than it aims at.
    left = np.array([noise_left(*pair) for pair in pairs])
    for found in related(detail / left.repeat(detail.shape[1] // left.shape[1], axis=1)):
        numbers = np.take(list(members), found).tolist()
        levellers, each, bins, kept = zip(*(members[at] for at in numbers), strict=True)
        cells, even = np.array(each), detail[found] / np.sqrt(np.mean(left[found] ** 2))
        # A camera's processing gives its channels one coarse grain, which passes for structure.
        is_coarse = np.median([one.level for one in levellers]) > _COARSE
        if is_coarse and fine_correlation(cells) > _MOST_GRAIN_SHARED:
            continue
        mix = Mix.of(cells, even, np.array(bins))
        is_measured = may_change and np.quantile(kept, 0.25) > _ENOUGH_KEPT  # Else it reads low.
        sources = [None] * len(mix.rows) if is_measured else _divided(levellers, mix, cells, even)
        yield Group(numbers, levellers, mix, sources)


def _sample(channel: Channel) -> Sample:
    """It follows from the shape alone, so that arrays, files and Dask arrays get the same."""
    checkpoint()
    count, height, width, _ = channel.stack.shape
    stride = -(-count // max(_SAMPLED // (height * width), 2))
    frames = range(stride // 2, count, stride)
    return Sample.of(channel.stack, channel.missing, frames, channel.noise)


def _cells(pixels: NDArray, most: int) -> NDArray:
    if min(pixels.shape[1:3]) < CELL:
        return np.empty((0, CELL, CELL))
    cells = sliding_window_view(pixels[..., 0], (CELL, CELL), axis=(1, 2))[:, ::CELL, ::CELL]
    cells = cells[spread_over(cells.shape[:3], most)].astype(np.float64)
    return np.where(is_number(cells), cells, np.nan)


def _common_cells(cells: dict[int, NDArray]) -> dict[int, NDArray]:
    """The cells that all channels have, with holes filled. A channel that has few is left out."""
    usable = {at: np.isnan(one).mean(axis=(1, 2)) < _MOST_MISSING for at, one in cells.items()}
    common, kept = np.logical_or.reduce(list(usable.values())), []
    enough = max(common.sum() // 4, _FEWEST_CELLS)
    for at in sorted(usable, key=lambda at: -usable[at].sum()):
        if (common & usable[at]).sum() >= enough:
            common &= usable[at]
            kept.append(at)
    chosen = {at: np.ascontiguousarray(cells[at][common]) for at in sorted(kept)}
    for one in chosen.values():
        fill_holes(one.reshape(-1, CELL))
    return chosen


def _surveyed(channel: Channel, method: Method) -> tuple[Leveller, NDArray]:
    """The channel's leveller, and the sample that it is from."""
    sample, (_, _, source, data_range) = _sample(channel), channel
    is_part = is_wide(*sample.size)
    found = sample.prepared(method, source) if is_part else prepare(sample.pixels, method, source)
    survey = Survey(found.noise, Contrast.of(found.stack, data_range), None, found.warnings)
    return Leveller(Settings(method, source, data_range, 0), survey), found.stack


def _bins(leveller: Leveller, pixels: NDArray, most: int) -> NDArray:
    """About `most` means of levelled pixels, from the middle rows of each frame."""
    count, height, width, _ = pixels.shape
    rows = min(max(most * BIN // (count * width), 1), height // BIN) * BIN
    part = pixels[:, (height - rows) // 2 :, : width // BIN * BIN, 0][:, :rows]
    return cell_means(_levelled(leveller, part), BIN)


def _levelled(leveller: Leveller, cells: NDArray) -> NDArray:
    column = cells.reshape(-1, cells.shape[2], 1)
    [plane] = forward(leveller.steps(column), column)
    fill_holes(plane)
    return plane.reshape(cells.shape)


def _divided(
    levellers: Sequence[Leveller], mix: Mix, cells: NDArray, detail: NDArray
) -> list[NoiseSource]:
    """The channels' noise, divided among the planes: by their weights, unless it is shared."""
    weights = mix.rows**2
    spectra = np.einsum("pc,cyx->pyx", weights, [one.spectrum for one in levellers])
    variances = spectra.mean(axis=(1, 2))
    shares = variances
    if least_power(detail) < _SHARED_BELOW:
        side = int(cells.shape[1] ** 0.5)
        tiled = cells[:, : side**2].reshape(-1, side, side, CELL, CELL).swapaxes(2, 3)
        planes = mix.forward(tiled.reshape(-1, 1, side * CELL, side * CELL, 1))
        found = np.array([estimate(plane, faintest=True).sigma ** 2 for plane in planes])
        shares = found * variances.sum() / found.sum() if found[0] else variances
    models: list[NoiseSource] = []
    for row, spectrum, variance, share in zip(weights, spectra, variances, shares, strict=True):
        model = NoiseModel.white(float(np.sqrt(share)), 1)
        main = levellers[row.argmax()].survey.noise
        if main.spectra is not None:
            model = replace(model, spectra=spectrum[None] / variance)
        model = replace(model, by_place=main.by_place, size=main.size)
        models.append(model if model.by_place or model.spectra is not None else model.sigma)
    return models
