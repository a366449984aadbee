"""The blocks of a Dask array as a graph of tasks. It is imported only for such an array.

Dask takes named tuples apart, so a task gets its settings inside a `partial`.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask.delayed import delayed
from numpy.typing import NDArray

from sosboost.blocks.join import Overlap, joined, lies_in, overlaps_of, reached_by
from sosboost.blocks.plan import Block, plan
from sosboost.blocks.run import Recording, Task
from sosboost.blocks.sample import Sample
from sosboost.blocks.stack import NoisyStack, seen_by
from sosboost.boosting.method import Method
from sosboost.compute.casting import is_no_data
from sosboost.compute.frames import Frames, mapped, miniature
from sosboost.compute.spans import Area
from sosboost.compute.threads import budget
from sosboost.compute.windows import Window
from sosboost.noise.add import float_type_for
from sosboost.notes import Note, warn_of
from sosboost.restore.holes import with_holes
from sosboost.restore.survey import Survey


def plain(array: Any) -> Any:
    """The array with known chunks, and with NaN for masked pixels."""
    if np.isnan(array.shape).any():
        array = array.copy().compute_chunk_sizes()
    if isinstance(da.utils.meta_from_array(array), np.ma.MaskedArray):
        return da.ma.filled(array.astype(float_type_for(array.dtype)), np.nan)
    return array


def as_frames(array: Any) -> Frames:
    """A Dask array (frames, H, W, C) as a stack of which only the parts in use are computed."""
    return Frames(array.shape, array.dtype, lambda at, window: np.asarray(array[at, *window]))


class Reading(NamedTuple):
    """How a task reads the pixels that it is given, and how many threads it may use."""

    no_data: float | None
    jobs: int | None

    def with_holes(self, pixels: NDArray) -> NDArray:
        return pixels if self.no_data is None else with_holes(pixels, self.missing(pixels))

    def missing(self, pixels: NDArray) -> NDArray[np.bool_]:
        return is_no_data(pixels, [] if self.no_data is None else [self.no_data])

    def sampled(self, stack: NoisyStack) -> NoisyStack:
        """The stack for those few decisions that must be made before the graph is built."""
        frames = as_frames(stack.pixels)
        missing = None if self.no_data is None else mapped(self.missing, frames)
        return stack._replace(pixels=frames, missing=missing)


NoteFilter = Callable[[Iterable[Note]], Iterable[Note]]


def restore_lazily(
    stack: NoisyStack, method: Method, reading: Reading, told: NoteFilter = list
) -> Any:
    """What `restore_stack` makes of a Dask array. Its tasks warn of the notes that are `told`."""
    blocks = plan(reading.sampled(stack), method)
    runs = [list(run) for _, run in groupby(blocks, lambda block: block.frames)]
    parts = da.concatenate([_planes(stack, run, method, reading, told) for run in runs])
    order = [frame for run in runs for frame in run[0].frames.own]
    return parts if order == sorted(order) else parts[np.argsort(order)]


def _planes(
    stack: NoisyStack, blocks: list[Block], method: Method, reading: Reading, told: NoteFilter
) -> Any:
    """The result of the `blocks` that make up some whole frames."""
    frames, dtype, survey = blocks[0].frames, float_type_for(stack.pixels.dtype), None
    task = Task(blocks[0], np.empty(0), stack.source, stack.data_range, method)
    if blocks[0].area.is_part:
        patches = _in_one(miniature(stack.pixels, frames.seen))
        survey = delayed(partial(_survey, task, reading))(patches)
    images = {}
    for block in blocks:
        restore = partial(_restored, task._replace(block=block), reading, told, dtype)
        pixels = _in_one(seen_by(stack.pixels, frames.seen, block.area))
        images[block.area] = delayed(restore)(pixels, survey)
    rows: defaultdict[int, list[Any]] = defaultdict(list)
    for area, result in _joined_lazily(images).items():
        shape = (len(frames.own), len(area.rows.own), len(area.columns.own), stack.shape[3])
        rows[area.corner[0]].append(da.from_delayed(result, shape, dtype))
    return da.concatenate([da.concatenate(row, axis=2) for row in rows.values()], axis=1)


def _in_one(array: Any) -> Any:
    return array.rechunk(-1).to_delayed(optimize_graph=False).item()


def _survey(task: Task, reading: Reading, patches: NDArray) -> Survey:
    rows, columns = task.block.area
    with budget(reading.jobs):
        sample = Sample(reading.with_holes(patches), (rows.length, columns.length))
        return sample.final_survey(task.source, task.method, task.data_range, task.block.neighbours)


def _restored(
    task: Task,
    reading: Reading,
    told: NoteFilter,
    dtype: np.dtype,
    pixels: NDArray,
    survey: Survey | None,
) -> NDArray:
    source = survey.within(task.block.area) if survey else task.source
    with budget(reading.jobs):
        recording = Recording.of(task._replace(pixels=reading.with_holes(pixels), source=source))
    frames = sorted(recording.frames, key=lambda one: one.frame)
    warn_of(told(note for one in frames for note in one.facts.notes))
    return np.stack([one.image for one in frames], dtype=dtype)


def _joined_lazily(images: dict[Area, Any]) -> dict[Area, Any]:
    """Each area depends only on the overlaps of those that reach into it."""
    overlaps = {area: delayed(partial(_overlaps, area))(one) for area, one in images.items()}
    reaching_row: defaultdict[int, list[tuple[Area, Window]]] = defaultdict(list)
    for area in images:
        for window in reached_by(area):
            reaching_row[window[0].start].append((area, window))
    results = {}
    for area, own in images.items():
        near = {one: None for one, window in reaching_row[area.corner[0]] if lies_in(window, area)}
        results[area] = delayed(partial(_join, area))(own, *(overlaps[one] for one in near))
    return results


def _overlaps(area: Area, images: NDArray) -> list[list[Overlap]]:
    return [overlaps_of(area, image) for image in images]


def _join(area: Area, images: NDArray, *near: list[list[Overlap]]) -> NDArray:
    each = ([one for other in near for one in other[at]] for at in range(len(images)))
    return np.stack([joined(area, *pair) for pair in zip(images, each, strict=True)])
