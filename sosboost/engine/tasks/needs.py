"""The memory that a job takes: the pixels that it holds at once, and their bytes."""

from collections.abc import Sequence
from math import prod

from sosboost.boosting.method import Method
from sosboost.engine.text import size_in_words
from sosboost.io.formats.table import STREAMED
from sosboost.io.picture import Picture, TooManyPixels
from sosboost.restore.blocks import frames_at_once

# Bytes, as measured for `boost` with BM3D.
_PROGRAM = 300_000_000
_PER_SAMPLE = 24


def guard_memory(picture: Picture, format: str, method: Method, max_pixels: int) -> None:
    """Refuse a streamed picture of which too much would have to be in memory at once."""
    if picture.is_streamed:
        whole = picture.pixel_count * (format not in STREAMED)
        count = max(whole, *(_held(stack.shape, method) for stack in picture.stacks))
        if count > max_pixels:
            raise TooManyPixels(count, max_pixels)


def memory_advice(error: BaseException | None) -> str:
    """How much memory an image that was refused for its size would have needed."""
    while error is not None and not isinstance(error, TooManyPixels):
        error = error.__cause__
    if error is None:
        return ""
    gray, colour = (size_in_words(_PROGRAM + _PER_SAMPLE * error.count * n) for n in (1, 3))
    return f" (it needs about {gray} of memory, or {colour} in colour)"


def memory_for(picture: Picture, method: Method, least_frames: int = 0) -> int:
    """In bytes. A frame of a sequence is held with `least_frames` in all."""
    shapes = [(max(len(stack), least_frames), *stack.shape[1:]) for stack in picture.stacks]
    return _PROGRAM + _PER_SAMPLE * max((_held(one, method) * one[3] for one in shapes), default=0)


def _held(shape: Sequence[int], method: Method) -> int:
    return frames_at_once(shape, method) * prod(shape[1:3])
