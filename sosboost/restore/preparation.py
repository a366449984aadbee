"""Settle the noise model of some frames, and remove the defects that the user asked to."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sosboost import denoisers
from sosboost.boosting.method import Method
from sosboost.compute.strips import strips
from sosboost.errors import UsageError
from sosboost.noise.add import float_type_for
from sosboost.noise.defects import Defects
from sosboost.noise.estimate import doubt_about, estimate
from sosboost.noise.hot_pixels import count_hot_pixels, without_hot_pixels
from sosboost.noise.model import NoiseModel
from sosboost.noise.mosaic import estimate_mosaic, is_mosaic, sites
from sosboost.noise.stripes import row_offsets, stripe_size

# Defects are counted on a part of a large frame, which keeps the search short.
_SEARCHED_PIXELS = 1 << 22
_SEARCHED_ROWS = 256
_FEWEST_HOT, _LEAST_HOT_SHARE = 3, 2e-5  # Any photo has a few glints of one pixel.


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
    warnings: tuple[str, ...] = ()

    def as_stored(self, image: NDArray) -> NDArray:
        return image.repeat(3, axis=2) if self.noise.gray_in_rgb else image

    def cropped(self, frames: range, crop: Region) -> "Prepared":
        noise = self.noise
        if noise.by_place:
            noise = replace(noise, by_place=noise.by_place.within(*crop, self.stack.shape[1:3]))
        return replace(self, stack=self.stack[frames.start : frames.stop, *crop], noise=noise)


def prepare(stack: NDArray, method: Method, source: NoiseSource) -> Prepared:
    if isinstance(source, NoiseModel):
        gray_in_rgb = source.gray_in_rgb
        if gray_in_rgb and not _is_gray_in_rgb(stack):
            raise UsageError(
                "the noise profile was made from a gray picture, and this is in colour"
            )
    else:  # An outside denoiser gets as many channels as the picture has.
        gray_in_rgb = not denoisers.class_of(method.denoiser).outside and _is_gray_in_rgb(stack)
    if gray_in_rgb:
        stack = stack[..., :1]
    hot_pixels, stripes = method.remove_hot_pixels, method.remove_stripes
    if hot_pixels or stripes:
        faintest = _model(stack, None if source == 0 else source, faintest=True)
        stack = _without_defects(stack, faintest, hot_pixels, stripes)
    doubt = doubt_about(source, stack) if isinstance(source, int | float) and source else None
    noise = _model(stack, source)
    if not doubt:
        noise = _with_defects(noise, stack[0])
    warnings = filter(None, [doubt, *noise.defects.advice(not hot_pixels, not stripes)])
    return Prepared(stack, replace(noise, gray_in_rgb=gray_in_rgb), tuple(warnings))


def _is_gray_in_rgb(stack: NDArray) -> bool:
    """Three equal channels have the same noise, which colour denoising would take for signal."""
    return stack.shape[3] == 3 and all(
        np.array_equal(frame[rows, :, 0], frame[rows, :, channel], equal_nan=True)
        for frame in stack
        for rows in strips(*frame.shape[:2])
        for channel in (1, 2)
    )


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


def _colour_sites(frame: NDArray, noise: NoiseModel) -> list[NDArray]:
    """Views in which neighbouring pixels have one colour."""
    return sites(frame) if noise.mosaic else [frame]


def _with_defects(noise: NoiseModel, frame: NDArray) -> NoiseModel:
    if noise.sigma == 0:
        return noise
    height, width, channels = frame.shape
    searched = frame if noise.by_place else frame[: max(_SEARCHED_PIXELS // width, 2)]
    hot = sum(count_hot_pixels(part, noise) for part in _colour_sites(searched, noise))
    if hot < max(_FEWEST_HOT, _LEAST_HOT_SHARE * searched.size):
        hot = 0
    plane = _colour_sites(frame, noise)[0][..., channels // 2]
    sigma = noise.curves[channels // 2].sigma or noise.sigma
    stripes = (stripe_size(lines, sigma, _SEARCHED_ROWS) for lines in (plane, plane.T))
    return replace(noise, defects=Defects(round(hot * height / len(searched)), *stripes))


def _without_defects(stack: NDArray, noise: NoiseModel, hot_pixels: bool, stripes: bool) -> NDArray:
    mended = stack.astype(float_type_for(stack.dtype) if stripes else stack.dtype)
    for part in (part for frame in mended for part in _colour_sites(frame, noise)):
        for plane, curve in zip(part.transpose(2, 0, 1), noise.curves, strict=True):
            for lines in (plane, plane.T) if stripes and curve.sigma else ():
                lines -= row_offsets(lines, curve.sigma)[:, None]
        if hot_pixels:
            part[...] = without_hot_pixels(part, noise)
    return mended
