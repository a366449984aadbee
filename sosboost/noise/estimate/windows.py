"""Sample the square windows of an image on which its noise is measured."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from sosboost.compute.scale import is_number, spread_over
from sosboost.noise.highlights import highlight_limit

SIDE = 32
CORE = slice(8, 24)
"""A window's level and brightness are those of its middle; the rest shows wider noise."""

_JPEG_BLOCK = 8
# Windows this sparse hardly overlap. More than the most would cost time and gain nothing, as the
# network's own error is then larger than the sample's.
_FEWEST, _MOST, _PIXELS_FOR_EACH = 144, 1000, 640
_LEAST_SIDE, _LEAST_AREA = 8, 256
_TRIED_FOR_EACH = 32  # So a thirtieth of a large picture still gives all its windows.
_BLOCKY = 1.12  # How much larger than usual the steps between JPEG's blocks must be.
_MOST_HOLES = 0.1, 0.5  # The second holds if too few windows meet the first.

Where = Callable[[NDArray], NDArray[np.bool_]]
"""Says which of some (count, 2) places are wanted."""


@dataclass(frozen=True)
class Windows:
    pixels: NDArray[np.float64]
    """(count, C, SIDE, SIDE). They lie on JPEG's grid, where the image shows one."""
    places: NDArray[np.float64]
    """(count, 2): each one's centre, as shares of the height and the width."""

    def __len__(self) -> int:
        return len(self.pixels)

    def only(self, chosen: NDArray) -> "Windows":
        return Windows(self.pixels[chosen], self.places[chosen])

    @cached_property
    def brightness(self) -> NDArray[np.float64]:
        return self.pixels[..., CORE, CORE].mean(axis=(2, 3))

    @cached_property
    def constant(self) -> NDArray[np.bool_]:
        core = self.pixels[..., CORE, CORE]
        return (core == core[..., :1, :1]).all(axis=(1, 2, 3))


def survey_windows(
    stack: NDArray, most: int | None = None, on_jpeg_grid: bool = True, where: Where | None = None
) -> Windows | None:
    """Windows spread evenly over `stack` (frames, H, W, C), or over the part that is `where`."""
    frames, height, width, _ = stack.shape
    if min(height, width) < _LEAST_SIDE or frames * height * width < _LEAST_AREA:
        return None
    if min(height, width) < SIDE + _JPEG_BLOCK:
        margins = [max(SIDE + _JPEG_BLOCK - length + 1, 0) // 2 for length in (height, width)]
        stack = np.pad(stack, [(0, 0), *zip(margins, margins, strict=True), (0, 0)], "reflect")
    most = most or window_count(stack)
    glance = _cut(stack, (0, 0), min(most, 64), where) if on_jpeg_grid else None
    found = _cut(stack, _jpeg_phase(glance.pixels) if glance else (0, 0), most, where)
    if not len(found):
        return None
    return found if stack.dtype.itemsize == 1 else _without_highlights(found)


def window_count(stack: NDArray) -> int:
    return int(np.clip(stack[..., 0].size // _PIXELS_FOR_EACH, _FEWEST, _MOST))


def sample_windows(
    stack: NDArray, most: int | None = None, on_jpeg_grid: bool = True, where: Where | None = None
) -> Windows | None:
    """Those of `survey_windows` that could hold noise; None if there are none."""
    most = most or window_count(stack)
    found = live(survey_windows(stack, most, on_jpeg_grid, where))
    if found is None or len(found) < most / 2:  # Much is empty, so look more closely at the rest.
        found = live(survey_windows(stack, 4 * most, on_jpeg_grid, where))
    return found and found.only(spread_over((len(found),), most)[0])


def _cut(stack: NDArray, phase: tuple[int, int], most: int, where: Where | None) -> Windows:
    views = sliding_window_view(stack, (SIDE, SIDE), axis=(1, 2))
    views = views[:, phase[0] :: _JPEG_BLOCK, phase[1] :: _JPEG_BLOCK]
    indices = np.column_stack(
        spread_over(views.shape[:3], most * (_TRIED_FOR_EACH if where else 1))
    )
    places = (indices[:, 1:] * _JPEG_BLOCK + phase + SIDE / 2) / stack.shape[1:3]
    if where:
        wanted = np.flatnonzero(where(places))
        wanted = wanted[spread_over(wanted.shape, most)] if len(wanted) > most else wanted
        indices, places = indices[wanted], places[wanted]
    with np.errstate(invalid="ignore"):
        found = Windows(views[*indices.T].astype(np.float64, order="C"), places)
    return _without_holes(found) if stack.dtype.kind == "f" else found


def _without_highlights(found: Windows) -> Windows:
    """The network scales brightness by its extremes, so one lamp would make all else black."""
    sample = found.pixels[..., ::4, 15:17]
    steps = np.abs(sample[..., 1] - sample[..., 0])
    if not steps.any():
        return found
    limit = highlight_limit(sample, float(np.median(steps[steps > 0])))
    ordinary = found.pixels.max(axis=(1, 2, 3)) <= limit
    return found.only(ordinary) if 0.5 < ordinary.mean() < 1 else found


def _without_holes(found: Windows) -> Windows:
    """Missing pixels take the value of one nearby, noise and all. Too many spoil a window."""
    valid = is_number(found.pixels)
    if valid.all():
        return found
    found = replace(found, pixels=np.where(valid, found.pixels, np.nan))
    holes = 1 - valid.mean(axis=(1, 2, 3))
    strict, lenient = (holes < most for most in _MOST_HOLES)
    found = found.only(strict if strict.sum() > lenient.sum() / 4 else lenient)
    for shift in [(a * n, b * n) for n in (2, 4, 8) for a, b in ((0, 1), (1, 0), (0, -1), (-1, 0))]:
        np.copyto(found.pixels, np.roll(found.pixels, shift, (2, 3)), where=np.isnan(found.pixels))
    return found.only(np.isnan(found.pixels).sum(axis=(1, 2, 3)) == 0)


def _jpeg_phase(pixels: NDArray) -> tuple[int, int]:
    """Where JPEG's blocks start, down and across. The pixels show it after cropping, too."""
    gray, phase = pixels.sum(axis=1), []
    for lines in (gray, gray.swapaxes(1, 2)):
        steps = np.abs(np.diff(lines[:, 3:28], axis=1)).mean(axis=2)
        steps = steps.reshape(len(gray), 3, _JPEG_BLOCK).sum(axis=1)
        steps = steps[steps.any(axis=1)]
        profile = (steps / steps.mean(axis=1, keepdims=True)).sum(axis=0)
        blocky = profile.max() > _BLOCKY * np.median(profile)
        phase.append((int(profile.argmax()) + 4) % _JPEG_BLOCK if blocky else 0)
    return phase[0], phase[1]


def live(found: Windows | None) -> Windows | None:
    """Leave out windows whose core touches padding, a mask or saturation, if enough others remain.

    Those show as a value that fills some core entirely.
    """
    if found is None or found.constant.all():
        return None
    core, plain = found.pixels[..., CORE, CORE], found.constant
    if not plain.any():
        return found
    cells = core.reshape(*core.shape[:2], 4, 4, 4, 4)
    corners = cells[:, :, :, :1, :, :1]
    constant = (cells == corners).all(axis=(1, 3, 5))
    filler = np.isin(corners.sum(axis=(1, 3, 5)), core[plain, :, 0, 0].sum(axis=1))
    clear = ~(constant & filler).any(axis=(1, 2))
    return found.only(clear if clear.sum() > 0.15 * (~plain).sum() else ~plain)
