"""Where black and white lie in an array of any type, size and offset."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

_USUAL_FLOAT_RANGES = (1.0, 255.0)
_BLOCK = 4
_MOST_BLOCKS = 4096
_NO_DATA = 1e30  # Float rasters mark missing pixels with values near the type's limit.


class Scale(NamedTuple):
    black: float
    span: float


def spread_over(shape: tuple[int, ...], most: int) -> tuple[NDArray, ...]:
    """The indices of at most `most` cells, spread evenly over a grid of `shape`."""
    total = math.prod(shape)
    count = min(total, most)
    # An irrational offset within each run keeps the sample off any column or pattern.
    edges = np.arange(count + 1) * total // count
    chosen = edges[:-1] + (np.arange(count) * 0.6180339887 % 1 * np.diff(edges)).astype(np.int64)
    return np.unravel_index(chosen, shape)


def is_number(values: NDArray) -> NDArray[np.bool_]:
    limit = _NO_DATA if values.dtype == np.float32 else np.float64(_NO_DATA)  # float16 has no 1e30
    return (values < limit) & (values > -limit)


def has_huge_values(stack: NDArray) -> bool:
    """Whether some pixels are finite but too large to count, and are no marker of missing data.

    A marker has one value, or one of each sign.
    """
    if stack.dtype.kind != "f" or stack.dtype.itemsize < 4:
        return False
    sample = stack[spread_over(stack.shape, 16 * _MOST_BLOCKS)]
    return np.unique(np.abs(sample[np.isfinite(sample) & ~is_number(sample)])).size > 1


def sample_blocks(stack: NDArray, side: int, most: int) -> NDArray:
    """At most `most` blocks (count, C, side, side) of (frames, H, W, C) that hold only numbers."""
    windows = sliding_window_view(stack, (side, side), axis=(1, 2))[:, ::side, ::side]
    blocks = windows[spread_over(windows.shape[:3], most)].astype(np.float64)
    return blocks[is_number(blocks).all(axis=(1, 2, 3))] if stack.dtype.kind == "f" else blocks


def local_means(stack: NDArray) -> NDArray[np.float64]:
    """A sample (count, channels) of the picture's brightness, with most of the noise gone."""
    side = min(_BLOCK, *stack.shape[1:3])
    blocks = sample_blocks(stack, side, _MOST_BLOCKS)
    if not len(blocks):
        blocks = sample_blocks(stack, 1, 16 * _MOST_BLOCKS)
    return blocks.mean(axis=(2, 3)) if len(blocks) else np.zeros((1, stack.shape[3]))


def content_of(means: NDArray) -> Scale:
    """From the darkest to the brightest part of the picture, stray pixels aside."""
    low, high = np.quantile(means, [0.002, 0.998])
    return Scale(float(low), float(high - low))


def _content(arrays: Sequence[NDArray]) -> Scale:
    stacks = (array.reshape(-1, *array.shape[-3:]) for array in arrays)
    return content_of(np.concatenate([local_means(stack).ravel() for stack in stacks]))


def _fits(content: Scale, black: float, span: float) -> bool:
    return black - 0.2 * span <= content.black <= black + 1.2 * span - content.span


def _extremes(arrays: Sequence[NDArray]) -> Scale:
    low, high = math.inf, -math.inf
    for array in arrays:
        for frame in array.reshape(-1, *array.shape[-3:]):
            valid = is_number(frame)
            if valid.any():
                low = min(low, float(frame.min(where=valid, initial=np.inf)))
                high = max(high, float(frame.max(where=valid, initial=-np.inf)))
    return Scale(low, high - low) if low <= high else Scale(0.0, 0.0)


def infer_range(arrays: Sequence[NDArray], *, linear: bool = False) -> float:
    """Black to white for (..., H, W, C) arrays: the type's range for integers.

    For floats it is 1 or 255 where the picture fits one of them, and else maximum minus minimum.
    `linear` light is never on the scale of 255.
    """
    dtype = arrays[0].dtype
    if dtype.kind != "f":
        return 1.0 if dtype.kind == "b" else float(np.iinfo(dtype).max - np.iinfo(dtype).min)
    content = _content(arrays)
    for span in (1.0,) if linear else _USUAL_FLOAT_RANGES:
        if _fits(content, 0, span) and content.black + content.span > 0.05 * span:
            return span
    return _extremes(arrays).span or abs(content.black) or 1.0


def black_level(arrays: Sequence[NDArray], data_range: float) -> float:
    """Zero where the picture fits between zero and `data_range`, else a level where it does."""
    return _black_for(_content(arrays), data_range)


def _black_for(content: Scale, span: float) -> float:
    if _fits(content, 0, span) and content.black > -0.1 * max(content.span, 0.5 * span):
        return 0.0
    return content.black - (span - content.span) / 2


def nominal_scale(stack: NDArray, data_range: float | None, content: Scale) -> Scale:
    """Black and white as declared, unless the picture fills too little of that to mean it."""
    span = data_range or infer_range([stack])
    dim = span != 255 and 0 < content.span < span / 4
    if dim and span > 255:  # Such as 12 bits in a 16-bit file.
        span = 2.0 ** math.ceil(math.log2(content.span + 1))
    elif content.span > 2 * span or (dim and content.span < span / 50):
        span = 1.2 * content.span
    return Scale(_black_for(content, span), span)
