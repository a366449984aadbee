"""Restore one block whose pixels are in memory: settle its noise, and call the core."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sosboost.boosting.method import Method
from sosboost.restore.blocks import Block, neighbours_for
from sosboost.restore.check import Check, check_result, too_much_removed
from sosboost.restore.core import Iterate, OnStep, Restored, restore_checked
from sosboost.restore.noise_runs import equal_noise_runs
from sosboost.restore.preparation import NoiseSource, Prepared, Region, prepare
from sosboost.restore.repair import without_defects
from sosboost.restore.scenes import NoisyFrames
from sosboost.restore.seams import Area
from sosboost.restore.survey import Sample, Survey, noise_in
from sosboost.restore.whitening import Contrast

_NOISE_FREE = "images in which no noise is found (sigma 0) stay unchanged; --sigma overrides that"


class Settings(NamedTuple):
    """What is the same for all blocks of a stack."""

    method: Method
    source: NoiseSource
    data_range: float | None
    neighbours: int

    @classmethod
    def of(
        cls, shape: Sequence[int], method: Method, source: NoiseSource, data_range: float | None
    ) -> "Settings":
        return cls(method, source, data_range, neighbours_for(shape, method))

    def check(self, frames: int) -> Check | None:
        """A sigma or a region is the user's word on the noise, and a profile is at most lowered.

        So is the model of a stack. For these, `prepare` warns of noise that is left.
        """
        if isinstance(self.source, int | float | Region):
            return None
        return check_result if self.source is None and frames == 1 else too_much_removed

    def survey(self, sample: Sample) -> Survey:
        check = self.check(len(sample.pixels))
        return Survey.of(sample, self.method, self.source, self.data_range, check)


class Loaded(NamedTuple):
    """With a `survey`, `pixels` are what the block's area sees. Else they are whole frames."""

    block: Block
    pixels: NDArray
    survey: Survey | None = None


def restore_loaded(
    settings: Settings, loaded: Loaded, on_step: OnStep | None = None
) -> Iterator[Restored]:
    """The block's own frames, with the margins of its area."""
    block, pixels, survey = loaded
    if survey:
        prepared, contrast = prepared_part(settings, survey, block.area, pixels)
        noisy = NoisyFrames(prepared.stack, block.own, contrast, settings.neighbours)
        for one in restore_prepared(settings, prepared, noisy, block.frames, None, on_step):
            yield replace(one, noise=survey.noise, axis=block.axis)
        return
    for run, whole in prepared_runs(settings, pixels, block.own):
        own = range(len(run))[max(block.own.start - run.start, 0) : block.own.stop - run.start]
        contrast, prepared = Contrast.of(whole.stack, settings.data_range), whole
        if settings.method.wrap:
            around = np.take(whole.stack, block.area.columns.seen, axis=2, mode="wrap")
            prepared = replace(whole, stack=around, noise=noise_in(block.area, whole.noise))
        noisy = NoisyFrames(prepared.stack, own, contrast, settings.neighbours)
        indices, check = block.frames[run.start : run.stop], settings.check(len(run))
        for one in restore_prepared(settings, prepared, noisy, indices, check, on_step):
            yield replace(one, axis=block.axis)
            del one  # Otherwise it would stay in memory while the next frame is made.


def prepared_runs(
    settings: Settings, pixels: NDArray, own: range
) -> Iterator[tuple[range, Prepared]]:
    """Each run of frames with one noise model that has some of the frames at `own`."""
    method, source = settings.method, settings.source
    whole = prepare(pixels, method, source)
    runs = [range(len(pixels))]
    if source is None:
        runs = equal_noise_runs(whole.stack, whole.noise, settings.neighbours)
    for run in runs:
        if len(runs) == 1:
            yield run, whole
        elif run.start < own.stop and own.start < run.stop:
            yield run, prepare(pixels[run.start : run.stop], method, source)


def prepared_part(
    settings: Settings, survey: Survey, area: Area, pixels: NDArray
) -> tuple[Prepared, Contrast]:
    """The `pixels` that an area of a wide plane sees, under the plane's model and contrast."""
    method, source = settings.method, settings.source
    if not survey.fits(pixels):  # A model of gray cannot serve colour, so this part gets its own.
        alone = prepare(pixels, method, None if isinstance(source, Region) else source)
        return alone, Contrast.of(alone.stack, settings.data_range)
    noise = noise_in(area, survey.noise)
    stack = survey.table.forward(pixels) if survey.table else pixels
    hot_pixels, stripes = method.remove_hot_pixels, method.remove_stripes
    if (hot_pixels or stripes) and noise.sigma:
        stack = without_defects(stack, lambda _: noise, hot_pixels, stripes)
    elif hot_pixels or stripes:  # `prepare` measures even the faintest noise to find them by.
        alone = prepare(stack, method, 0.0)
        stack = np.stack(list(map(alone.as_stored, alone.stack)))
    return Prepared(stack, noise, survey.table, survey.warnings), survey.contrast


def restore_prepared(
    settings: Settings,
    prepared: Prepared,
    noisy: NoisyFrames,
    indices: range,
    check: Check | None,
    on_step: OnStep | None = None,
) -> Iterator[Restored]:
    """Call the core, and give its frames their `indices` in the stack and their stored channels."""

    def report(step: Iterate) -> None:
        if on_step:
            image = step.image
            on_step(
                replace(step, frame=indices[step.frame], image=lambda: prepared.as_stored(image()))
            )

    for one in restore_checked(noisy, prepared.noise, settings.method, check, report):
        if one.noise.sigma == 0 and settings.source != 0:
            one = replace(one, recipe=replace(one.recipe, remarks=(_NOISE_FREE,)))
        warnings = filter(None, [*prepared.warnings, *one.warnings, one.recipe.instability])
        image = prepared.as_stored(one.image)
        yield replace(one, frame=indices[one.frame], image=image, warnings=(*warnings,))
        del one, image  # Otherwise they would stay in memory while the next frame is made.
