"""Fill a pyramid's arrays, a slab of a few planes or of a part of one at a time."""

from collections.abc import Callable, Iterator
from math import prod
from typing import Any

import numpy as np

from sosboost.compute.casting import cast
from sosboost.compute.threads import checkpoint
from sosboost.compute.windows import Window, windows

_SLAB_PIXELS = 1 << 23
_LARGEST_SHARD = 1 << 26  # Pixels of a plane. A larger one is filled in parts.

Slab = tuple[slice, ...]


def fill(array: Any, plane_at: Callable[[tuple[int, ...], Window], np.ndarray]) -> None:
    """`plane_at` gives a window of the plane at an index of the other axes."""
    for slab in _slabs(array, _SLAB_PIXELS):
        lengths, first = [part.stop - part.start for part in slab], [part.start for part in slab]
        values = np.empty(lengths, array.dtype)
        for at in np.ndindex(*lengths[:-2]):
            values[at] = plane_at(tuple(map(int, np.add(at, first[:-2]))), (slab[-2], slab[-1]))
        array[slab] = values


def shrink(larger: Any, array: Any) -> None:
    """Make each pixel of `array` the mean of those that it covers in `larger`."""
    edges = [_edges(*lengths) for lengths in zip(larger.shape, array.shape, strict=True)]
    for slab in _slabs(array, _SLAB_PIXELS * array.size // larger.size // 4):
        own = [each[part.start : part.stop + 1] for each, part in zip(edges, slab, strict=True)]
        values = larger[tuple(slice(int(each[0]), int(each[-1])) for each in own)]
        for axis, each in reversed(list(enumerate(own))):
            counts = np.maximum(np.diff(each), 1).reshape(-1, *[1] * (array.ndim - 1 - axis))
            values = np.add.reduceat(values, each[:-1] - each[0], axis, np.float64) / counts
        array[slab] = cast(values, array.dtype.newbyteorder("="))


def _edges(larger: int, length: int) -> np.ndarray:
    """Writers round a level's size either way, but keep to a whole factor if they can."""
    factor = max(round(larger / length), 1)
    whole = abs(larger / factor - length) < 1
    edges = np.arange(length + 1) * factor if whole else np.arange(length + 1) * larger // length
    return np.minimum(edges, larger)


def _slabs(array: Any, most: int) -> Iterator[Slab]:
    """Whole chunks, as far as `most` pixels allow, so that each is encoded only once."""
    outer, plane = array.shape[:-2], array.shape[-2:]
    tile = (array.shards or array.chunks)[-2:]
    if prod(tile) > _LARGEST_SHARD:
        tile = array.chunks[-2:]
    depths, room = list[int](), max(most // prod(plane), 1)
    for chunk in reversed((array.shards or array.chunks)[:-2]):
        depths.insert(0, min(chunk, room))
        room //= depths[0]
    for cell in np.ndindex(*(-(-n // depth) for n, depth in zip(outer, depths, strict=True))):
        parts = zip(cell, depths, outer, strict=True)
        across = [slice(at * depth, min((at + 1) * depth, n)) for at, depth, n in parts]
        for window in windows(plane[0], plane[1], tile, max(most, 1)):
            checkpoint()
            yield (*across, *window)
