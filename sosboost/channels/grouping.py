"""Settle, from a sample, which channels are denoised together, and by what noise."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from sosboost import denoisers
from sosboost.blocks.plan import joins_large_frames
from sosboost.blocks.sample import Sample
from sosboost.blocks.stack import NoisyStack
from sosboost.boosting.method import Method
from sosboost.channels.components import (
    CELL,
    Mix,
    correlated,
    detail_of,
    fine_correlation,
    least_power,
    noise_left,
    related,
)
from sosboost.channels.levelling import Leveller, is_blank
from sosboost.channels.rare_spectra import BIN
from sosboost.compute.frames import Stack
from sosboost.compute.resample import cell_means
from sosboost.compute.scale import is_number, spread_over
from sosboost.compute.threads import checkpoint
from sosboost.errors import DefectWarning, SceneWarning, SettingWarning
from sosboost.noise.estimate.blind import estimate
from sosboost.noise.model import NoiseModel
from sosboost.notes import Kind, Note
from sosboost.restore.holes import fill_holes
from sosboost.restore.survey import NoiseSource

_SAMPLED = 1 << 21  # Pixels of a channel.
_CELLS_IN_ALL, _CELLS_OF_EACH = 1 << 15, (128, 512)
_BINS_IN_ALL = 1 << 23
_FEWEST_CELLS = 9
_MOST_COMPARED = 9
_MOST_MISSING = 0.25  # Of a cell.
_ENOUGH_KEPT = 0.8  # As `Curve.share_kept`.
_SHARED_BELOW = 0.6  # As `least_power`.
_COARSE = 1.3  # As `Leveller.level`.
_MOST_GRAIN_SHARED = 0.6  # As `fine_correlation`.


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
            self.levellers[0].method,
            remove_hot_pixels=False,
            remove_stripes=False,
            keep_grain=None,
            rician=False,
        )

    def component(self, plane: int, pixels: Stack, channel: NoisyStack) -> NoisyStack:
        """One of the planes, as a stack that is laid out like each `channel`."""
        name = f"{channel.name} component {plane}"
        source = self.sources[plane]
        return channel._replace(
            pixels=pixels, source=source, data_range=None, missing=None, name=name
        )


def notes_of_component(source: NoiseSource, notes: Iterable[Note]) -> Iterator[Note]:
    """The channels speak for themselves of their defects, and of noise that they were given."""
    for note in notes:
        category = note.wording.category
        is_measured = source is None and note.kind is not Kind.NO_NOISE
        if category in (SettingWarning, SceneWarning) or (
            is_measured and category is not DefectWarning
        ):
            yield note


def groups_among(
    channels: dict[int, NoisyStack], method: Method, one_sensor: bool = False
) -> list[Group]:
    """Of gray `channels` of one shape, by their numbers. Those in no group are denoised alone.

    Channels from `one_sensor` all get the noise model of the middling one, as any may be misread.
    An outside denoiser is promised the picture itself, and the paper knows of no such groups.
    """
    channels = {at: one for at, one in channels.items() if one.source != 0}
    if len(channels) < 2 or method.preset == "paper" or denoisers.class_of(method.denoiser).outside:
        return []
    first = next(iter(channels.values()))
    if joins_large_frames(first.shape, method):  # All components must be cut alike.
        method = replace(method, neighbours=0)
    most = int(np.clip(_CELLS_IN_ALL // len(channels), *_CELLS_OF_EACH))
    cells = _common_cells({at: _cells(_sample(one).pixels, most) for at, one in channels.items()})
    if len(cells) < 2:
        return []
    members = {}
    # This glance saves measuring the noise of channels that have nothing in common.
    hopeful = correlated(np.array([detail_of(one) for one in cells.values()]))
    numbers = np.compress(hopeful, list(cells)).tolist()
    shared = _middling_noise([channels[at] for at in numbers], method) if one_sensor else None
    for at in numbers:
        source, data_range = shared or channels[at].source, channels[at].data_range
        survey, pixels = _sample(channels[at]).survey(source, method, data_range)
        leveller, noise = Leveller(method, survey), survey.noise
        if noise.sigma and not noise.mosaic:
            kept = noise.curves[0].share_kept(cells[at].mean(axis=(1, 2)))
            bins = _bins(leveller, pixels, _BINS_IN_ALL // len(cells))
            members[at] = _Member(leveller, _levelled(leveller, cells[at]), bins, kept)
    return list(_groups_of(members, first.source is None and len(first.pixels) > 1))


def _middling_noise(channels: list[NoisyStack], method: Method) -> NoiseModel | None:
    """None unless it has to be measured."""
    if not channels or channels[0].source is not None:
        return None
    some = channels[:: -(-len(channels) // _MOST_COMPARED)]
    models = [_sample(one).survey(None, method, one.data_range)[0].noise for one in some]
    # A misreading takes scene for noise, and so is too high.
    return sorted(models, key=float)[len(models) // 3]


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
        # With few photons, an estimate in the planes would read low.
        is_measured = may_change and np.quantile(kept, 0.25) > _ENOUGH_KEPT
        sources = [None] * len(mix.rows) if is_measured else _divided(levellers, mix, cells, even)
        yield Group(numbers, levellers, mix, sources)


def _sample(channel: NoisyStack) -> Sample:
    """It follows from the shape alone, so that arrays, files and Dask arrays get the same."""
    checkpoint()
    count, height, width, _ = channel.shape
    stride = -(-count // max(_SAMPLED // (height * width), 2))
    return channel.sample(range(stride // 2, count, stride))


def _cells(pixels: NDArray, most: int) -> NDArray:
    if min(pixels.shape[1:3]) < CELL:
        return np.empty((0, CELL, CELL))
    cells = sliding_window_view(pixels[..., 0], (CELL, CELL), axis=(1, 2))[:, ::CELL, ::CELL]
    chosen = spread_over(cells.shape[:3], most)
    cells = cells[chosen].astype(np.float64)
    is_recorded = np.array([not is_blank(frame) for frame in pixels])
    return np.where(is_number(cells) & is_recorded[chosen[0], None, None], cells, np.nan)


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


def _bins(leveller: Leveller, pixels: NDArray, most: int) -> NDArray:
    """About `most` means of levelled pixels, from the middle rows of each frame."""
    count, height, width, _ = pixels.shape
    rows = min(max(most * BIN // (count * width), 1), height // BIN) * BIN
    part = pixels[:, (height - rows) // 2 :, : width // BIN * BIN, 0][:, :rows]
    return cell_means(_levelled(leveller, part), BIN)


def _levelled(leveller: Leveller, cells: NDArray) -> NDArray:
    column = cells.reshape(-1, cells.shape[2], 1)
    [plane] = leveller.of_frame(column).forward()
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
