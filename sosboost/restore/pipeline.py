"""Stacks in, stacks out: cut a stack into blocks, settle each one's noise, and call the core."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from math import prod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sosboost import denoisers
from sosboost.boosting.method import SHARE_DISAGREEMENT, Method
from sosboost.boosting.recipe import settle
from sosboost.compute.frames import Stack, sample_of
from sosboost.compute.scale import spread_over
from sosboost.denoisers.contract import ImageContext
from sosboost.errors import UsageError
from sosboost.noise.model import NoiseModel
from sosboost.restore.blocks import (
    MOST_NEIGHBOURS,
    Block,
    blocks_along,
    lines_along,
    neighbours_for,
)
from sosboost.restore.check import Check, check_result, too_much_removed
from sosboost.restore.core import Iterate, OnStep, Restored, restore_checked
from sosboost.restore.holes import with_holes
from sosboost.restore.noise_runs import equal_noise_runs
from sosboost.restore.preparation import NoiseSource, Prepared, Region, prepare
from sosboost.restore.scenes import NoisyFrames, links_between, whitened
from sosboost.restore.whitening import Contrast, whitening_for

__all__ = ["Iterate", "Restored", "Spread", "check", "estimate", "restore", "restore_crop"]

Spread = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]
"""A `map` that runs in other processes."""

_PAIRS_TRIED = 5
_NOISE_FREE = "images in which no noise is found (sigma 0) stay unchanged; --sigma overrides that"


class _Settings(NamedTuple):
    """What is the same for all blocks of a stack."""

    method: Method
    source: NoiseSource
    data_range: float | None
    neighbours: int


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
    return prepare(_load(stack, missing, sample_of(stack)), Method(), region).noise


def restore(
    stack: Stack,
    method: Method,
    *,
    noise: NoiseSource,
    data_range: float | None,
    on_step: OnStep | None = None,
    missing: Stack | None = None,
    grid: Sequence[int] = (),
    own: range | None = None,
    spread: Spread | None = None,
) -> Iterator[Restored]:
    """Denoise the frames of `stack` (frames, H, W, C), and yield each with its index.

    Pixels that `missing` marks take no part, and come back as NaN. `grid` has the lengths of the
    axes that the frames run through; they come in order only if it has one. With `own`, the stack
    is one block, and the other frames are only its context.
    """
    settings = _Settings(method, noise, data_range, neighbours_for(stack.shape, method))
    blocks = [Block(range(len(stack)), own)] if own else _plan(settings, stack, missing, grid)
    loaded = ((_load(stack, missing, block.frames), block) for block in blocks)
    if spread is None or len(blocks) == 1:
        for pixels, block in loaded:
            yield from _restore_loaded(settings, pixels, block, on_step)
        return
    for events in spread(partial(_events, settings, on_step is not None), loaded):
        for event in events:
            if isinstance(event, Restored):
                yield event
            elif on_step:
                on_step(event)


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
) -> list[Restored]:
    """Denoise one crop with each of `methods`, by the noise and the neighbours of its frame.

    The first method says which defects are removed.
    """
    settings = _Settings(methods[0], noise, data_range, neighbours_for(stack.shape, methods[0]))
    blocks = _plan(settings, stack, missing, grid)
    frames = next(one.frames for one in blocks if frame in one.frames[one.own.start : one.own.stop])
    at = frames.index(frame)
    run, whole = next(_prepared_runs(settings, _load(stack, missing, frames), range(at, at + 1)))
    at -= run.start
    near = range(max(at - settings.neighbours, 0), min(at + settings.neighbours + 1, len(run)))
    part = whole.cropped(near, crop)
    own = range(at - near.start, at - near.start + 1)
    neighbours = neighbours_for(part.stack.shape, methods[0])
    noisy = NoisyFrames(part.stack, own, Contrast.of(whole.stack, data_range), neighbours)
    each = (settings._replace(method=method) for method in methods)
    return [next(_restore_prepared(one, part, noisy, near, None)) for one in each]


def _load(stack: Stack, missing: Stack | None, frames: range) -> NDArray:
    part = slice(frames.start, frames.stop, frames.step)
    return with_holes(stack[part], None if missing is None else missing[part])


def _plan(
    settings: _Settings, stack: Stack, missing: Stack | None, grid: Sequence[int]
) -> list[Block]:
    """Blocks along the axis of `grid` on which neighbours are most alike."""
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


def _frames_alike(
    settings: _Settings, stack: Stack, missing: Stack | None, grid: Sequence[int], axis: int
) -> float:
    """About how many frames along `axis` show the same detail, going by a few pairs."""
    lines, counts = list(lines_along(grid, axis)), []
    for line, at in zip(*spread_over((len(lines), grid[axis] - 1), _PAIRS_TRIED), strict=True):
        pixels = _load(stack, missing, lines[line][at : at + 2])
        pair = prepare(pixels, settings.method, settings.source)
        if pair.noise.sigma:
            contrast = Contrast.of(pair.stack, settings.data_range)
            whitening = whitening_for(pair.noise, settings.method, contrast)
            planes = whitened(pair.stack, [whitening.steps(frame) for frame in pair.stack])
            [link] = links_between(planes, whitening)
            lasting = 1 / max(1 - link.likeness, 1 / (2 * MOST_NEIGHBOURS))
            counts.append(min(lasting, grid[axis]) if link.helps else 1.0)
    return float(np.mean(counts or [1.0]))


def _prepared_runs(
    settings: _Settings, pixels: NDArray, own: range
) -> Iterator[tuple[range, Prepared]]:
    """Each run of frames with one noise model that has some of the frames at `own`."""
    method, source = settings.method, settings.source
    whole = prepare(pixels, method, source)
    runs = equal_noise_runs(whole.stack, whole.noise) if source is None else [range(len(pixels))]
    for run in runs:
        if len(runs) == 1:
            yield run, whole
        elif run.start < own.stop and own.start < run.stop:
            yield run, prepare(pixels[run.start : run.stop], method, source)


def _restore_loaded(
    settings: _Settings, pixels: NDArray, block: Block, on_step: OnStep | None
) -> Iterator[Restored]:
    for run, prepared in _prepared_runs(settings, pixels, block.own):
        own = range(len(run))[max(block.own.start - run.start, 0) : block.own.stop - run.start]
        contrast = Contrast.of(prepared.stack, settings.data_range)
        noisy = NoisyFrames(prepared.stack, own, contrast, settings.neighbours)
        indices = block.frames[run.start : run.stop]
        yield from _restore_prepared(settings, prepared, noisy, indices, on_step, block.axis)


def _restore_prepared(
    settings: _Settings,
    prepared: Prepared,
    noisy: NoisyFrames,
    indices: range,
    on_step: OnStep | None,
    axis: int = 0,
) -> Iterator[Restored]:
    """Call the core, and give its frames their `indices` in the stack and their stored channels."""

    def report(step: Iterate) -> None:
        if on_step:
            image = step.image
            on_step(
                replace(step, frame=indices[step.frame], image=lambda: prepared.as_stored(image()))
            )

    check = _check_for(settings.source, len(noisy.pixels))
    for one in restore_checked(noisy, prepared.noise, settings.method, check, report):
        if one.noise.sigma == 0 and settings.source != 0:
            one = replace(one, recipe=replace(one.recipe, remarks=(_NOISE_FREE,)))
        warnings = filter(None, [*prepared.warnings, *one.warnings, one.recipe.instability])
        image = prepared.as_stored(one.image)
        yield replace(one, frame=indices[one.frame], image=image, axis=axis, warnings=(*warnings,))
        del one, image  # Otherwise they would stay in memory while the next frame is made.


def _check_for(source: NoiseSource, frames: int) -> Check | None:
    """A sigma or a region is the user's word on the noise, and a profile is at most lowered.

    So is the model of a stack. For these, `prepare` warns of noise that is left.
    """
    if isinstance(source, int | float | Region):
        return None
    return check_result if source is None and frames == 1 else too_much_removed


def _events(
    settings: _Settings, with_steps: bool, loaded: tuple[NDArray, Block]
) -> list[Iterate | Restored]:
    """All that restoring a block gives, in a form that can be sent to another process."""
    events: list[Iterate | Restored] = []

    def keep(step: Iterate) -> None:
        events.append(replace(step, image=partial(np.asarray, step.image())))

    for restored in _restore_loaded(settings, *loaded, keep if with_steps else None):
        events.append(restored)
    return events
