"""Stacks in, stacks out: cut a stack into blocks, have each one restored, and join the results."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from math import prod
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from sosboost import denoisers
from sosboost.boosting.method import SHARE_DISAGREEMENT, Method
from sosboost.boosting.recipe import settle
from sosboost.compute.frames import Stack, sample_of
from sosboost.compute.scale import spread_over
from sosboost.compute.windows import WHOLE, Window, is_wide
from sosboost.denoisers.contract import ImageContext
from sosboost.errors import UsageError
from sosboost.noise.model import NoiseModel
from sosboost.restore import core
from sosboost.restore.blocks import (
    MOST_NEIGHBOURS,
    Block,
    blocks_along,
    lines_along,
    neighbours_for,
)
from sosboost.restore.holes import with_holes
from sosboost.restore.one_block import (
    Loaded,
    Settings,
    prepared_part,
    prepared_runs,
    restore_loaded,
    restore_prepared,
)
from sosboost.restore.preparation import NoiseSource, Region, prepare
from sosboost.restore.scenes import NoisyFrames, links_between, whitened
from sosboost.restore.seams import Area, Joiner, Span, areas_of
from sosboost.restore.survey import Sample
from sosboost.restore.whitening import Contrast, whitening_for

Spread = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]
"""A `map` that runs in other processes."""

Event = core.Iterate | core.Restored
"""What restoring a block gives. Its image still has the margins of the block's area."""

_PAIRS_TRIED = 5


@dataclass(frozen=True)
class Iterate(core.Iterate):
    """Of the pixels that `area` delivers: a whole frame, unless the frame is wide."""

    area: Area = field(kw_only=True)


@dataclass(frozen=True)
class Restored(core.Restored):
    """Of the pixels that `area` delivers: a whole frame, unless the frame is wide."""

    area: Area = field(kw_only=True)


class Finished(Protocol):
    """Keeps the events of finished blocks for a later run."""

    def __contains__(self, block: Block) -> bool: ...

    def events_of(self, block: Block) -> Iterable[Event]: ...

    def keeping(self, block: Block) -> AbstractContextManager[Callable[[Event], None]]:
        """Takes the events of a block, which is finished if the context ends with no error."""


def check(method: Method) -> None:
    """Raise `UsageError` for whatever is wrong with `method` on any image."""
    if method.scheme == SHARE_DISAGREEMENT and method.denoiser != "ksvd":
        raise UsageError(
            "sharing the disagreement works on K-SVD's patches, with no other denoiser"
        )
    context = ImageContext(preset=method.preset)
    denoiser = denoisers.create(method.denoiser, context, method.params)
    settle(method, context.sigma, context.sigma, 1, denoiser.lambda_min)


def estimate(
    stack: Stack, missing: Stack | None = None, region: Region | None = None
) -> NoiseModel:
    """The noise of `stack` (frames, H, W, C), without the pixels that `missing` marks."""
    if is_wide(*stack.shape[1:3]):
        sample = Sample.of(stack, missing, sample_of(stack), region)
        return sample.prepared(Method(), region).noise
    return prepare(load(stack, missing, sample_of(stack)), Method(), region).noise


def restore(
    stack: Stack,
    method: Method,
    *,
    noise: NoiseSource,
    data_range: float | None,
    on_step: Callable[[Iterate], None] | None = None,
    missing: Stack | None = None,
    grid: Sequence[int] = (),
    own: range | None = None,
    whole_frames: bool = False,
    spread: Spread | None = None,
    finished: Finished | None = None,
) -> Iterator[Restored]:
    """Denoise the frames of `stack` (frames, H, W, C), and yield each with its index.

    A wide frame comes in several areas, unless `whole_frames` is set. Pixels that `missing` marks
    take no part, and come back as NaN. `grid` has the lengths of the axes that the frames run
    through; they come in order only if it has one. With `own`, the frames are not cut into runs,
    and the others are only their context.
    """
    settings = Settings.of(stack.shape, method, noise, data_range)
    areas = areas_of(stack.shape[1], stack.shape[2], method.wrap, whole_frames)
    runs = (
        [Block(range(len(stack)), own, areas[0])] if own else plan(settings, stack, missing, grid)
    )
    blocks = [run._replace(area=area) for run in runs for area in areas]
    to_do = [block for block in blocks if not (finished and block in finished)]
    loaded, left, join = _each_loaded(settings, stack, missing, to_do), set(to_do), Joiner()
    sent = None
    if spread and len(to_do) > 1:
        sent = spread(partial(_events, settings, on_step is not None), loaded)

    def report(area: Area, keep: Callable[[Event], None], step: core.Iterate) -> None:
        keep(step)
        if on_step:  # A step is not faded into those of other areas, which may have taken fewer.
            fields: dict[str, Any] = vars(step) | {"image": lambda: Joiner()(0, area, step.image())}
            on_step(Iterate(**fields, area=area))

    for block in blocks:
        is_new, area = block in left, block.area
        with finished.keeping(block) if finished and is_new else nullcontext(_drop) as keep:
            events: Iterable[Event]
            if finished and not is_new:
                events = finished.events_of(block)
            elif sent:
                events = next(sent)
            else:
                events = restore_loaded(settings, next(loaded), partial(report, area, keep))
            for event in events:
                if isinstance(event, core.Iterate):
                    report(area, keep, event)
                    continue
                keep(event)
                event = replace(event, image=join(event.frame, area, event.image))
                yield Restored(**vars(event), area=area)
                del event  # Otherwise it would stay in memory while the next frame is made.
    if sent:
        next(sent, None)  # This lets it end.


def restore_crop(
    stack: Stack,
    methods: Sequence[Method],
    *,
    frame: int,
    crop: Region,
    noise: NoiseSource,
    data_range: float | None,
    missing: Stack | None = None,
    grid: Sequence[int] = (),
) -> list[core.Restored]:
    """Denoise one crop with each of `methods`, by the noise and the neighbours of its frame.

    The first method says which defects are removed.
    """
    settings = Settings.of(stack.shape, methods[0], noise, data_range)
    frames = frames_around(settings, stack, missing, grid, frame)
    at, wide = frames.index(frame), is_wide(*stack.shape[1:3])
    if wide:
        survey = settings.survey(Sample.of(stack, missing, frames, noise))
        spans = ((range(n)[part], n) for part, n in zip(crop, stack.shape[1:3], strict=True))
        area = Area(*(Span(pixels, pixels, length) for pixels, length in spans))
        whole, contrast = prepared_part(settings, survey, area, load(stack, missing, frames, crop))
        crop = Region(*WHOLE)
    else:
        run, whole = next(prepared_runs(settings, load(stack, missing, frames), range(at, at + 1)))
        at, contrast = at - run.start, Contrast.of(whole.stack, data_range)
    reach = settings.neighbours
    near = range(max(at - reach, 0), min(at + reach + 1, len(whole.stack)))
    part = whole.cropped(near, crop)
    own = range(at - near.start, at - near.start + 1)
    noisy = NoisyFrames(part.stack, own, contrast, neighbours_for(part.stack.shape, methods[0]))
    check = None if wide else settings.check(len(near))
    each = (settings._replace(method=method) for method in methods)
    return [next(restore_prepared(one, part, noisy, near, check)) for one in each]


def frames_around(
    settings: Settings, stack: Stack, missing: Stack | None, grid: Sequence[int], frame: int
) -> range:
    """The frames of the run that delivers `frame`."""
    runs = plan(settings, stack, missing, grid)
    return next(one.frames for one in runs if frame in one.frames[one.own.start : one.own.stop])


def plan(
    settings: Settings, stack: Stack, missing: Stack | None, grid: Sequence[int]
) -> list[Block]:
    """Runs of whole frames, along the axis of `grid` on which neighbours are most alike."""
    if prod(grid) != len(stack) or not grid or not settings.neighbours:
        grid = (len(stack),)
    *others, axis = [at for at, length in enumerate(grid) if length > 1] or [0]
    if others and settings.source != 0:
        axis = max([axis, *others], key=partial(_frames_alike, settings, stack, missing, grid))
    return [
        block._replace(axis=axis)
        for line in lines_along(grid, axis)
        for block in blocks_along(line, stack.shape, settings.method)
    ]


def _drop(event: Event) -> None:
    """Keep nothing."""


def load(stack: Stack, missing: Stack | None, frames: range, window: Window = WHOLE) -> NDArray:
    part = (slice(frames.start, frames.stop, frames.step), *window)
    return with_holes(stack[part], None if missing is None else missing[part])


def _each_loaded(
    settings: Settings, stack: Stack, missing: Stack | None, blocks: Iterable[Block]
) -> Iterator[Loaded]:
    surveyed, survey = None, None
    for block in blocks:
        if not block.area.is_part:
            yield Loaded(block, load(stack, missing, block.frames))
            continue
        if surveyed != block.frames:
            surveyed = block.frames
            survey = settings.survey(Sample.of(stack, missing, surveyed, settings.source))
        parts = [load(stack, missing, block.frames, one) for one in block.area.windows_seen()]
        yield Loaded(block, parts.pop() if len(parts) == 1 else np.concatenate(parts, 2), survey)


def _frames_alike(
    settings: Settings, stack: Stack, missing: Stack | None, grid: Sequence[int], axis: int
) -> float:
    """About how many frames along `axis` show the same detail, going by a few pairs."""
    lines, counts = list(lines_along(grid, axis)), []
    for line, at in zip(*spread_over((len(lines), grid[axis] - 1), _PAIRS_TRIED), strict=True):
        frames, method, source = lines[line][at : at + 2], settings.method, settings.source
        if is_wide(*stack.shape[1:3]):
            pair = Sample.of(stack, missing, frames, source).prepared(method, source)
        else:
            pair = prepare(load(stack, missing, frames), method, source)
        if pair.noise.sigma:
            contrast = Contrast.of(pair.stack, settings.data_range)
            whitening = whitening_for(pair.noise, settings.method, contrast)
            planes = whitened(pair.stack, [whitening.steps(frame) for frame in pair.stack])
            [link] = links_between(planes, whitening)
            lasting = 1 / max(1 - link.likeness, 1 / (2 * MOST_NEIGHBOURS))
            counts.append(min(lasting, grid[axis]) if link.helps else 1.0)
    return float(np.mean(counts or [1.0]))


def _events(settings: Settings, with_steps: bool, loaded: Loaded) -> list[Event]:
    """All that restoring a block gives, in a form that can be sent to another process."""
    events: list[Event] = []

    def keep(step: core.Iterate) -> None:
        events.append(replace(step, image=partial(np.asarray, step.image())))

    for restored in restore_loaded(settings, loaded, keep if with_steps else None):
        events.append(restored)
    return events
