"""Decide whether a picture is read whole, or a part at a time."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace

import numpy as np

from sosboost.compute.frames import Frames, Scratch, Spool, Stack
from sosboost.compute.windows import Window, is_wide, windows
from sosboost.io.picture import Picture, check_pixels

STREAMED_FROM = 1 << 24
"""Pixels. A smaller file is read whole."""

Guard = Callable[[], AbstractContextManager[None]]


def settled(max_pixels: int, stream: bool, picture: Picture, guard: Guard) -> Picture:
    """The picture in memory, unless it is long or wide and `stream` allows it to stay on disk.

    Frames that are read later are read inside `guard`.
    """
    if not picture.is_streamed:
        return picture
    count = picture.pixel_count
    if not stream or not (count > max_pixels or is_large(picture)):
        check_pixels(count, max_pixels)
        return _with_stacks(picture, np.asarray)
    if picture.gzipped:  # Each step back would unpack the file from its start.
        scratch = Scratch()
        return _with_stacks(picture, lambda stack: _spooled(stack, scratch))
    return _with_stacks(picture, lambda stack: _guarded(stack, guard))


def is_large(picture: Picture) -> bool:
    """Whether it is long or wide enough to stay on disk under any limit of pixels."""
    longest = max(len(one.pixels) for one in picture.series)
    is_long = picture.pixel_count >= STREAMED_FROM and longest > 1
    return is_long or any(is_wide(*one.pixels.shape[1:3]) for one in picture.series)


def _with_stacks(picture: Picture, change: Callable[[Stack], Stack]) -> Picture:
    series = [
        replace(
            one,
            pixels=change(one.pixels),
            masked=None if one.masked is None else change(one.masked),
        )
        for one in picture.series
    ]
    return replace(picture, series=series)


def _spooled(stack: Stack, scratch: Scratch) -> Spool:
    spool = Spool(scratch, stack.shape, stack.dtype)
    for index in range(len(stack)):
        for window in windows(*stack.shape[1:3]):
            spool[index, *window] = stack[index, *window]
    return spool


def _guarded(stack: Stack, guard: Guard) -> Frames:
    def read(index: int, window: Window) -> np.ndarray:
        with guard():
            return stack[index, *window]

    return Frames(stack.shape, stack.dtype, read)
