"""Count a frame's defects, and remove those that the user asked to."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from sosboost.compute.scale import content_of, is_number, local_means
from sosboost.noise.add import float_type_for
from sosboost.noise.defects.few_levels import dither_sigma, remove_specks, specks_in
from sosboost.noise.defects.hot_pixels import count_hot_pixels, hot_pixels_in
from sosboost.noise.defects.impulses import no_data_marker, stuck_pixels
from sosboost.noise.defects.stripes import banding_in, row_offsets
from sosboost.noise.defects.waves import subtract_wave, wave_size
from sosboost.noise.estimate.mosaic import is_mosaic, sites
from sosboost.noise.findings import Defects
from sosboost.noise.model import NoiseModel
from sosboost.restore.holes import inpaint

# Defects are counted on a part of a large frame, which keeps the search short.
_SEARCHED_PIXELS = 1 << 21
_SEARCHED_ROWS = 256
_FEWEST_HOT, _LEAST_HOT_SHARE = 3, 2e-5  # Any photo has a few glints of one pixel.
_CROWDED = 0.005  # With this share, hot pixels hide each other and raise the estimate.
_FEWEST_SPECKS, _LEAST_SPECKS_A_PIXEL = 10, 1e-4
_DITHER_LEFT = 0.5  # Under a model this much weaker than the dither, most of that stays.


def defects_in(frame: NDArray, noise: NoiseModel) -> Defects:
    found = _sensor_defects(frame, noise) if noise.sigma and not noise.is_ringing else Defects()
    plane = frame[: max(_SEARCHED_PIXELS // frame.shape[1], 2), :, frame.shape[2] // 2]
    _, specks = specks_in(plane) or (None, 0)
    if specks >= max(_FEWEST_SPECKS, _LEAST_SPECKS_A_PIXEL * plane.size):
        found = replace(found, specks=round(specks * len(frame) / len(plane)))
    dither = 0.0 if noise.mosaic else dither_sigma(frame)
    if noise.sigma < _DITHER_LEFT * dither:
        found = replace(found, specks=0, dither=float(f"{dither:.2g}"))
    return found


def _sensor_defects(frame: NDArray, noise: NoiseModel) -> Defects:
    height, width, channels = frame.shape
    searched = frame[: max(_SEARCHED_PIXELS // width, 2)]
    if noise.by_place and len(searched) < height:
        top = noise.by_place.within(slice(0, len(searched)), slice(0, width), (height, width))
        noise = replace(noise, by_place=top)
    hot = sum(count_hot_pixels(part, noise) for part in _colour_sites(searched, noise.mosaic))
    if hot < max(_FEWEST_HOT, _LEAST_HOT_SHARE * searched.size):
        hot = 0
    plane = _colour_sites(frame, noise.mosaic)[0][..., channels // 2]
    sigma = noise.curves[channels // 2].sigma or noise.sigma
    ripples = [*banding_in(plane, sigma, _SEARCHED_ROWS), wave_size(plane, sigma)]
    faintest = _faintest_visible(frame, sigma) if any(ripples) else 0.0
    rows, columns, wave = (size if size >= faintest else 0.0 for size in ripples)
    no_data = no_data_marker(plane, sigma) if hot else None
    return Defects(round(hot * height / len(searched)), rows, columns, wave, no_data)


def _faintest_visible(frame: NDArray, sigma: float) -> float:
    """A level of an 8-bit picture. Deeper ones are often stretched until their noise shows."""
    if frame.dtype.itemsize == 1:
        return 1.0
    return min(content_of(local_means(frame[None])).span / 255, sigma / 2)


def without_defects(
    stack: NDArray, measure: Callable[[NDArray], NoiseModel], hot_pixels: bool, stripes: bool
) -> NDArray:
    """A mended copy of `stack`, whose noise `measure` gives."""
    stack = stack.astype(float_type_for(stack.dtype) if stripes else stack.dtype)
    mosaic = is_mosaic(stack)
    parts = [part for frame in stack for part in _colour_sites(frame, mosaic)]
    for plane in (plane for part in parts for plane in _planes(part)) if hot_pixels else ():
        remove_specks(plane)
        inpaint(plane, stuck_pixels(plane))
    noise = measure(stack)
    for part in parts if stripes else ():
        for plane, curve in zip(_planes(part), noise.curves, strict=True):
            if curve.sigma:
                subtract_wave(plane, curve.sigma)
                for lines in (plane, plane.T) if any(banding_in(plane, curve.sigma)) else ():
                    lines -= row_offsets(lines, curve.sigma)[:, None]
    light = stack.sum(dtype=float, where=is_number(stack)) if hot_pixels else 0.0
    if hot_pixels and _replace_hot_pixels(parts, noise) > _CROWDED * stack.size:
        _replace_hot_pixels(parts, noise := measure(stack), crowded=True)
        # A render's fireflies are rare paths of real light, so that light is spread over it.
        if noise.has_one_direction and stack.dtype.kind == "f":
            stack *= light / stack.sum(dtype=float, where=is_number(stack))
    return stack


def _replace_hot_pixels(parts: list[NDArray], noise: NoiseModel, crowded: bool = False) -> int:
    """Return how many there were."""
    count = 0
    for part in parts:
        marked = hot_pixels_in(part, noise, crowded)
        if crowded:  # A firefly is in all colours, though it may stand out in only some.
            marked |= marked.any(axis=2, keepdims=True) & noise.has_one_direction
        count += int(np.count_nonzero(marked))
        for plane, marks in zip(_planes(part), _planes(marked), strict=True):
            inpaint(plane, marks)
    return count


def _planes(frame: NDArray) -> NDArray:
    return frame.transpose(2, 0, 1)


def _colour_sites(frame: NDArray, mosaic: bool) -> list[NDArray]:
    """Views in which neighbouring pixels have one colour."""
    return sites(frame) if mosaic else [frame]
