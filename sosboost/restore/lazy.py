"""The blocks of a Dask array as a graph of tasks. It is imported only for such an array."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import Any

import dask.array as da
import numpy as np
from dask.delayed import delayed
from numpy.typing import NDArray

from sosboost.compute.casting import is_no_data
from sosboost.compute.frames import Frames, mapped, sampled
from sosboost.compute.threads import budget
from sosboost.compute.windows import WHOLE, Window, sample_lines
from sosboost.noise.add import float_type_for
from sosboost.restore.blocks import Block
from sosboost.restore.channel_groups import Channel, Group, Leveller, groups_among
from sosboost.restore.core import Restored
from sosboost.restore.holes import with_holes
from sosboost.restore.one_block import Loaded, Settings, restore_loaded
from sosboost.restore.pipeline import plan
from sosboost.restore.seams import Area, Overlap, areas_of, joined, lies_in, overlaps_of, reached_by
from sosboost.restore.survey import Sample, Survey
from sosboost.restore.together import MIXED_AT_ONCE, levelled, own_warnings, pieces_of, unlevelled

_PLANES = np.empty((0,) * 4, np.float32)


def plain(array: Any) -> Any:
    """The array with known chunks, and with NaN for masked pixels."""
    if np.isnan(array.shape).any():
        array = array.copy().compute_chunk_sizes()
    if isinstance(da.utils.meta_from_array(array), np.ma.MaskedArray):
        return da.ma.filled(array.astype(float_type_for(array.dtype)), np.nan)
    return array


def sample(stack: Any) -> NDArray:
    """Compute enough of a Dask array (frames, H, W, C) to judge its values by."""
    return sampled(_as_frames(stack))


def _as_frames(stack: Any) -> Frames:
    return Frames(stack.shape, stack.dtype, lambda at, window: np.asarray(stack[at, *window]))


def _channel(stack: Any, settings: Settings, no_data: float | None) -> Channel:
    frames = _as_frames(stack)
    missing = None if no_data is None else mapped(lambda part: is_no_data(part, [no_data]), frames)
    return Channel(frames, missing, settings.source, settings.data_range)


def restore_channels_lazily(
    stacks: list[Any],
    settings: Settings,
    grid: Sequence[int],
    no_data: float | None,
    jobs: int | None,
) -> list[Any]:
    """What `restore_channels` makes of Dask arrays (frames, H, W, C), as other such arrays."""
    channels = {at: _channel(stack, settings, no_data) for at, stack in enumerate(stacks)}
    results: dict[int, Any] = {}
    with budget(jobs):
        groups = groups_among(channels, settings.method)
    for group in groups:
        own = [stacks[at] for at in group.members]
        results |= dict(zip(group.members, _together(own, group, grid, no_data, jobs), strict=True))
    return [
        results[at] if at in results else _restored(stack, settings, grid, no_data, jobs)
        for at, stack in enumerate(stacks)
    ]


def _together(
    stacks: list[Any], group: Group, grid: Sequence[int], no_data: float | None, jobs: int | None
) -> list[Any]:
    runs, areas = pieces_of(stacks[0].shape)
    rows, columns = (dict.fromkeys(area[axis].own for area in areas) for axis in (0, 1))
    pieces = (*(tuple(map(len, parts)) for parts in (runs, rows, columns)), (1,))
    stacks = [stack.rechunk(pieces) for stack in stacks]
    dtype = float_type_for(stacks[0].dtype)
    work = [_Levelling(one, areas, no_data, jobs, dtype) for one in group.levellers]
    channels = [
        stack.map_blocks(one.forward, meta=_PLANES) for one, stack in zip(work, stacks, strict=True)
    ]
    planes = _mixed(group.mix.forward, channels, len(group.sources))
    restored = [
        _restored(
            plane, Settings.of(plane.shape, group.method, source, None), grid, None, jobs, True
        )
        for plane, source in zip(planes, group.sources, strict=True)
    ]
    estimates = _mixed(group.mix.inverse, restored, len(stacks))
    return [
        stack.map_blocks(one.inverse, estimate.rechunk(pieces), meta=_PLANES.astype(dtype))
        for one, stack, estimate in zip(work, stacks, estimates, strict=True)
    ]


def _mixed(mix: Callable[[NDArray], NDArray], stacks: list[Any], count: int) -> list[Any]:
    """The `count` stacks that `mix` makes of these, some rows of an area at a time."""
    _, rows, columns, _ = stacks[0].chunks
    most = max(MIXED_AT_ONCE // (len(stacks) * max(columns)), 1)
    bands = tuple(min(most, length - top) for length in rows for top in range(0, length, most))
    whole = da.stack(stacks).rechunk((-1, max(most // max(rows), 1), bands, columns, 1))
    meta = _PLANES[None]
    return list(whole.map_blocks(mix, chunks=((count,), *whole.chunks[1:]), meta=meta))


def _restored(
    stack: Any,
    settings: Settings,
    grid: Sequence[int],
    no_data: float | None,
    jobs: int | None,
    is_component: bool = False,
) -> Any:
    """What `restore` makes of one stack."""
    work = _Work(settings, no_data, jobs, float_type_for(stack.dtype), is_component)
    (frames, missing, *_), (_, height, width, _) = _channel(stack, settings, no_data), stack.shape
    runs = plan(settings, frames, missing, grid)
    areas = areas_of(height, width, settings.method.wrap)
    parts = da.concatenate([_restored_run(stack, work, run, areas) for run in runs])
    order = [frame for run in runs for frame in run.frames[run.own.start : run.own.stop]]
    return parts if order == sorted(order) else parts[np.argsort(order)]


def _restored_run(stack: Any, work: "_Work", run: Block, areas: list[Area]) -> Any:
    frames, survey = stack[run.frames.start : run.frames.stop : run.frames.step], None
    if areas[0].is_part:
        survey = delayed(work.survey)(_patches(frames), stack.shape[1:3])

    @cache
    def restored(area: Area) -> Any:
        seen = area.windows_seen() if survey is not None else [WHOLE]
        pixels = da.concatenate([frames[:, *window] for window in seen], axis=2)
        return delayed(work.on(run._replace(area=area)))(_in_one(pixels), survey)

    @cache
    def overlaps(area: Area) -> Any:
        return delayed(_Joining(area).overlaps)(restored(area))

    # The areas that reach into one lie in its own row or in the row above.
    reaching: defaultdict[int, list[tuple[Area, Window]]] = defaultdict(list)
    for area in areas:
        for window in reached_by(area):
            reaching[window[0].start].append((area, window))
    rows: dict[int, list[Any]] = {}
    for area in areas:
        sources = (one for one, window in reaching[area.corner[0]] if lies_in(window, area))
        near = map(overlaps, dict.fromkeys(sources))
        shape = (len(run.own), len(area.rows.own), len(area.columns.own), stack.shape[3])
        part = delayed(_Joining(area))(restored(area), *near)
        rows.setdefault(area.corner[0], []).append(da.from_delayed(part, shape, work.dtype))
    return da.concatenate([da.concatenate(row, axis=2) for row in rows.values()], axis=1)


def _in_one(array: Any) -> Any:
    return array.rechunk(-1).to_delayed(optimize_graph=False).item()


def _patches(frames: Any) -> Any:
    """The `miniature`, which depends only on the chunks that hold its patches."""
    down, across = (
        [slice(run.start, run.stop) for run in runs] for runs in sample_lines(*frames.shape[1:3])
    )
    bands = [da.concatenate([frames[:, rows, part] for part in across], axis=2) for rows in down]
    return _in_one(da.concatenate(bands, axis=1))


class _Work:
    """Tasks get their settings through an object, as Dask would take named tuples apart."""

    def __init__(
        self,
        settings: Settings,
        no_data: float | None,
        jobs: int | None,
        dtype: np.dtype,
        is_component: bool,
    ) -> None:
        self._settings, self._no_data, self._jobs = settings, no_data, jobs
        self.dtype, self._is_component = dtype, is_component

    def _notes(self, restored: Restored) -> tuple[str, ...]:
        if self._is_component:
            return own_warnings(restored, self._settings.source)
        return restored.warnings + restored.recipe.remarks

    def survey(self, patches: NDArray, size: tuple[int, int]) -> Survey:
        with budget(self._jobs):
            return self._settings.survey(Sample(_with_holes(patches, self._no_data), size))

    def on(self, block: Block) -> Callable[[NDArray, Survey | None], NDArray]:
        def restore_block(pixels: NDArray, survey: Survey | None) -> NDArray:
            loaded = Loaded(block, _with_holes(pixels, self._no_data), survey)
            with budget(self._jobs):
                results = sorted(restore_loaded(self._settings, loaded), key=lambda r: r.frame)
            _warn(note for one in results for note in self._notes(one))
            return np.stack([one.image for one in results], dtype=self.dtype)

        return restore_block


class _Levelling:
    """The two ends of one channel's way through a group. Each chunk is one of `pieces_of`."""

    def __init__(
        self,
        leveller: Leveller,
        areas: list[Area],
        no_data: float | None,
        jobs: int | None,
        dtype: np.dtype,
    ) -> None:
        self._leveller, self._no_data, self._jobs, self._dtype = leveller, no_data, jobs, dtype
        self._areas = {area.corner: area for area in areas}

    def _area(self, block_info: Any) -> Area:
        _, (top, _), (left, _), _ = block_info[0]["array-location"]
        return self._areas[top, left]

    def forward(self, pixels: NDArray, block_info: Any = None) -> NDArray:
        _warn(self._leveller.survey.warnings)
        with budget(self._jobs):
            holed = _with_holes(pixels, self._no_data)
            return levelled(self._leveller, self._area(block_info), holed)

    def inverse(self, pixels: NDArray, estimates: NDArray, block_info: Any = None) -> NDArray:
        with budget(self._jobs):
            holed = _with_holes(pixels, self._no_data)
            pairs = zip(
                self._leveller.frames(holed, self._area(block_info)), estimates, strict=True
            )
            return np.stack([unlevelled(*frame, one) for frame, one in pairs], dtype=self._dtype)


def _with_holes(pixels: NDArray, no_data: float | None) -> NDArray:
    return with_holes(pixels, is_no_data(pixels, [] if no_data is None else [no_data]))


def _warn(notes: Iterable[str]) -> None:
    for note in dict.fromkeys(notes):
        warnings.warn(note, stacklevel=1)


class _Joining:
    def __init__(self, area: Area) -> None:
        self._area = area

    def overlaps(self, images: NDArray) -> list[list[Overlap]]:
        return [overlaps_of(self._area, image) for image in images]

    def __call__(self, images: NDArray, *near: list[list[Overlap]]) -> NDArray:
        each = ([one for other in near for one in other[at]] for at in range(len(images)))
        return np.stack([joined(self._area, *pair) for pair in zip(images, each, strict=True)])
