"""The blocks of a Dask array as a graph of tasks. It is imported only for such an array."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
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
from sosboost.restore.holes import with_holes
from sosboost.restore.one_block import Loaded, Settings, restore_loaded
from sosboost.restore.pipeline import plan
from sosboost.restore.seams import Area, Overlap, areas_of, joined, lies_in, overlaps_of, reached_by
from sosboost.restore.survey import Sample, Survey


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


def restore_lazily(
    stack: Any, settings: Settings, grid: Sequence[int], no_data: float | None, jobs: int | None
) -> Any:
    """What `restore` makes of a Dask array (frames, H, W, C), as another such array."""
    work = _Work(settings, no_data, jobs, float_type_for(stack.dtype))
    frames, (_, height, width, _) = _as_frames(stack), stack.shape
    missing = None if no_data is None else mapped(lambda part: is_no_data(part, [no_data]), frames)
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
        self, settings: Settings, no_data: float | None, jobs: int | None, dtype: np.dtype
    ) -> None:
        self._settings, self._no_data, self._jobs = settings, no_data, jobs
        self.dtype = dtype

    def _with_holes(self, pixels: NDArray) -> NDArray:
        marks = [] if self._no_data is None else [self._no_data]
        return with_holes(pixels, is_no_data(pixels, marks))

    def survey(self, patches: NDArray, size: tuple[int, int]) -> Survey:
        with budget(self._jobs):
            return self._settings.survey(Sample(self._with_holes(patches), size))

    def on(self, block: Block) -> Callable[[NDArray, Survey | None], NDArray]:
        def restore_block(pixels: NDArray, survey: Survey | None) -> NDArray:
            loaded = Loaded(block, self._with_holes(pixels), survey)
            with budget(self._jobs):
                results = sorted(restore_loaded(self._settings, loaded), key=lambda r: r.frame)
            for note in dict.fromkeys(n for r in results for n in r.warnings + r.recipe.remarks):
                warnings.warn(note, stacklevel=1)
            return np.stack([one.image for one in results], dtype=self.dtype)

        return restore_block


class _Joining:
    def __init__(self, area: Area) -> None:
        self._area = area

    def overlaps(self, images: NDArray) -> list[list[Overlap]]:
        return [overlaps_of(self._area, image) for image in images]

    def __call__(self, images: NDArray, *near: list[list[Overlap]]) -> NDArray:
        each = ([one for other in near for one in other[at]] for at in range(len(images)))
        return np.stack([joined(self._area, *pair) for pair in zip(images, each, strict=True)])
