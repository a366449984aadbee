"""Settle the noise model of some frames, and remove the defects that the user asked to."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from numpy.typing import NDArray

from sosboost import denoisers
from sosboost.boosting.method import Method
from sosboost.errors import UsageError
from sosboost.noise.estimate.blind import estimate
from sosboost.noise.estimate.given import doubt_about
from sosboost.noise.estimate.mosaic import estimate_mosaic, is_mosaic
from sosboost.noise.estimate.overlooked import overlooked_noise
from sosboost.noise.model import NoiseModel
from sosboost.restore.check import STILL_NOISY
from sosboost.restore.colour_table import ColourTable, colour_table_of
from sosboost.restore.repair import defects_in, without_defects

_TOO_LOW = (
    "the picture is far rougher than the noise profile says; if that is noise and not texture, "
    "leave the profile out, or use --noise-from"
)


class Region(NamedTuple):
    rows: slice
    columns: slice


NoiseSource = float | NoiseModel | Region | None
"""A sigma of white noise, a whole model, the region to measure in, or None to measure all over."""


@dataclass(frozen=True)
class Prepared:
    """`stack` is what to denoise, and `noise` is its model."""

    stack: NDArray
    noise: NoiseModel
    table: ColourTable | None
    """Leads from the one channel of `stack` back to the three in which it was stored."""
    warnings: tuple[str, ...] = ()

    def as_stored(self, image: NDArray) -> NDArray:
        return self.table.inverse(image) if self.table else image

    def cropped(self, frames: range, crop: Region) -> "Prepared":
        noise = self.noise
        if noise.by_place:
            noise = replace(noise, by_place=noise.by_place.within(*crop, self.stack.shape[1:3]))
        return replace(self, stack=self.stack[frames.start : frames.stop, *crop], noise=noise)


def prepare(stack: NDArray, method: Method, source: NoiseSource) -> Prepared:
    if table := _colour_table(stack, method, source):
        stack = table.forward(stack)
    hot_pixels, stripes = method.remove_hot_pixels, method.remove_stripes
    if hot_pixels or stripes:
        measure = partial(_model, source=None if source == 0 else source, faintest=True)
        stack = without_defects(stack, measure, hot_pixels, stripes)
    doubt = doubt_about(source, stack) if isinstance(source, int | float) and source else None
    noise = replace(_model(stack, source), gray_in_rgb=table is not None)
    if noise.sigma and not doubt:
        noise = replace(noise, defects=defects_in(stack[0], noise))
    # The check of the result looks for overlooked noise only in a single, blindly measured frame.
    is_unchecked = isinstance(source, NoiseModel) or (source is None and len(stack) > 1)
    if is_unchecked and not noise.mosaic:
        doubt = overlooked_noise(stack, noise) and (STILL_NOISY if source is None else _TOO_LOW)
    warnings = filter(None, [doubt, *noise.defects.advice(not hot_pixels, not stripes)])
    return Prepared(stack, noise, table, tuple(warnings))


def _colour_table(stack: NDArray, method: Method, source: NoiseSource) -> ColourTable | None:
    if not isinstance(source, NoiseModel):
        # An outside denoiser gets as many channels as the picture has, and a sigma is in theirs.
        outside = denoisers.class_of(method.denoiser).outside
        return None if outside else colour_table_of(stack, isinstance(source, int | float))
    table = colour_table_of(stack) if source.gray_in_rgb else None
    if source.gray_in_rgb and not table:
        raise UsageError("the noise profile was made from a gray picture, and this is in colour")
    return table


def _model(stack: NDArray, source: NoiseSource, faintest: bool = False) -> NoiseModel:
    if source is None:
        model = (estimate_mosaic if is_mosaic(stack) else estimate)(stack, faintest)
        return replace(model, clipped=True, size=(stack.shape[1], stack.shape[2]))
    if isinstance(source, Region):
        model = _model(stack[:, source.rows, source.columns], None, faintest)
        return replace(model, by_place=None).extended_to(stack)
    if isinstance(source, NoiseModel):
        return source.extended_to(stack)
    return replace(NoiseModel.white(source, stack.shape[3]), mosaic=source > 0 and is_mosaic(stack))
