"""The memory and the room on disk that a job takes."""

from collections.abc import Collection
from dataclasses import replace
from math import prod

import numpy as np

from sosboost.blocks.plan import is_cut, largest_area, pixels_at_once
from sosboost.boosting.method import Method
from sosboost.boosting.recipe import settle
from sosboost.compute.windows import is_wide
from sosboost.engine.text import size_in_words
from sosboost.io.formats.table import TABLE
from sosboost.io.picture import Picture, TooManyPixels
from sosboost.noise.add import float_type_for

# Bytes, as measured for `boost` with BM3D.
_PROGRAM = 300_000_000
_PER_SAMPLE = 24
# A wide plane that is held whole is there as the input, as the output, and twice in the codecs.
_COPIES = 4
_WITH_MARGINS = 1.15  # An area in the middle of a wide plane sees this much more than its own.
_COPIES_IN_GROUP = 3  # Components may outnumber their channels, and wait in a scratch file too.
_USUAL_SIGMA = 25.0


def guard_memory(picture: Picture, format: str, method: Method, max_pixels: int) -> None:
    """Refuse a streamed picture of which too much would have to be in memory at once."""
    if picture.is_streamed:
        whole = 0 if TABLE[format].streamed else picture.pixel_count
        blocks = (pixels_at_once(stack.shape, method) for stack in picture.stacks)
        count = max(whole, *blocks, *(one.held for one in picture.series))
        if count > max_pixels:
            raise TooManyPixels(count, max_pixels)


def memory_advice(error: BaseException | None) -> str:
    """How much memory an image that was refused for its size would have needed."""
    while error is not None and not isinstance(error, TooManyPixels):
        error = error.__cause__
    if error is None:
        return ""
    series = error.header.series if error.header else ()
    if any(is_wide(*shape[1:3]) for shape, _ in series):  # Only a block of it is worked on.
        held = sum(prod(shape) * np.dtype(dtype).itemsize for shape, dtype in series)
        block = max(largest_area(shape[1], shape[2]) * shape[3] for shape, _ in series)
        needed = size_in_words(_PROGRAM + _PER_SAMPLE * block + _COPIES * held)
        return f" (it needs about {needed} of memory)"
    gray, colour = (size_in_words(_PROGRAM + _PER_SAMPLE * error.count * n) for n in (1, 3))
    return f" (it needs about {gray} of memory, or {colour} in colour)"


def memory_for(picture: Picture, format: str, method: Method, least_frames: int = 0) -> int:
    """In bytes. A frame of a sequence is held with `least_frames` in all."""
    shapes = [(max(len(stack), least_frames), *stack.shape[1:]) for stack in picture.stacks]
    samples = max((pixels_at_once(one, method) * one[3] for one in shapes), default=0)
    wide = [stack for stack in picture.stacks if is_wide(*stack.shape[1:3])]
    is_held = not (TABLE[picture.format].streamed and TABLE[format].streamed)
    held = _COPIES * sum(stack.size * stack.itemsize for stack in wide) if is_held else 0
    return _PROGRAM + _PER_SAMPLE * samples + held


def keeps_blocks(picture: Picture, method: Method) -> bool:
    """Whether a file is long or wide enough for its finished blocks to be kept on disk."""
    return picture.is_streamed or any(is_cut(stack.shape, method) for stack in picture.stacks)


def disk_for(
    picture: Picture, output: int, method: Method, with_steps: bool, grouped: Collection[int]
) -> int:
    """The most bytes on disk at once, for an output whose pixels have `output` bytes.

    The kept blocks and the scratch files last until the output is written. `grouped` are the
    numbers of the stacks that are denoised with others.
    """
    if not keeps_blocks(picture, method):
        return output
    if method.chooses_by_trial:  # Of what it may choose, SOS has the most steps.
        method = replace(method, scheme="sos")
    steps = settle(method, _USUAL_SIGMA, _USUAL_SIGMA, 1, 0.0).steps if with_steps else 1
    total = 2.0 * output if picture.is_streamed else output
    for at, stack in enumerate(picture.stacks):
        copies = steps * (_COPIES_IN_GROUP if at in grouped else 1)
        margins = _WITH_MARGINS if is_wide(*stack.shape[1:3]) else 1
        total += copies * margins * stack.size * float_type_for(stack.dtype).itemsize
    return round(total)
