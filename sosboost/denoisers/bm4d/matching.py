"""For each reference cube, the most similar cubes around it. All follow the reference's path."""

import functools
import math

import numpy as np

from sosboost.compute.buffers import Floats, Ints, aligned_zeros, whole_vectors
from sosboost.compute.jit import constant, inline, kernel
from sosboost.compute.ranking import CLASSES, LARGEST_KEY, smallest, tags_for
from sosboost.compute.simd import bit_count, fma, lanes_at_most, minimum, tag, tag_of
from sosboost.compute.vectors import ROW, Vector, load_row, peek, poke, splat_row, store, vectors_of

BORDER = 8
"""A guide has this many pixels of `OUTSIDE` around each frame. No search reaches farther."""
OUTSIDE = 1e15
_LEAST_DISTANCE, _FARTHEST_MATCH = 1e-20, 1e25
_ON_PATH = 0.3  # The distance of a single patch on the reference's own path counts this much.
_FORGIVEN = 0.9  # Of the distance that is due to the brightness of single patches.
_BISECTIONS = 10
_load_classes, _ = vectors_of(CLASSES)


def match(
    guide: Floats, paths: Ints, first: int, shape: tuple[int, int], reach: int, group: int
) -> tuple[Ints, Ints]:
    """Group cubes of `shape` (depth, side) in `guide` (frames, H, W).

    `paths` (references, frames searched) holds flat corners, and each reference starts at its
    path's frame `first`. Returns the corner of each slice of each member (references, group,
    depth), the reference leading, and each group's size, which is a power of two.
    """
    depth, side = shape
    bias, start, down, across = _candidates(paths.shape[1] - depth + 1, first, reach)
    # A regression makes up for a change of light, and can pass over a patch that turns out unlike.
    on_path, forgiven = (_ON_PATH, _FORGIVEN / side**2) if depth == 1 else (1.0, 0.0)
    factors = np.where(down | across, np.float32(1), np.float32(on_path))
    members = np.empty((len(paths), group, depth), np.int32)
    sizes = np.empty(len(paths), np.int32)
    _match(
        guide, paths, first, constant(side), reach, bias, factors, forgiven, start,
        down * guide.shape[2] + across, *tags_for(bias.size),
        aligned_zeros(3, bias.size + CLASSES), members, sizes,
    )  # fmt: skip
    return members, sizes


@functools.cache
def _candidates(starts: int, first: int, reach: int) -> tuple[Floats, Ints, Ints, Ints]:
    """For each key: what is added to its distance, and its cube's first frame and shift.

    Keys come in the order in which they are found: two rows of eight shifts at a time.
    """
    layout = reach + 1, whole_vectors(2 * reach + 1, ROW) // ROW, 2, ROW
    count = whole_vectors(starts * math.prod(layout), CLASSES)
    places = np.unravel_index(np.arange(count), (count, *layout))
    start, pair, vector, row, lane = np.array(places, np.int32)
    down, across = 2 * pair + row - reach, ROW * vector + lane - reach
    # The small bias keeps tagged zeros from being denormal, and lets the reference lead its ties.
    bias = aligned_zeros(count)
    bias[:] = np.where(
        (start < starts) & (np.maximum(down, across) <= reach), _LEAST_DISTANCE, LARGEST_KEY
    )
    bias[(start == first) & (down == 0) & (across == 0)] = 1e-30
    return bias, start, down, across


@inline
def _slice_distances(
    guide: Floats, own: int, other: int, side: tuple, forgiven: float
) -> tuple[Vector, Vector]:
    """From the patch at `own` to the eight that start at `other`, and to the eight below those."""
    upper = lower = upper_sum = lower_sum = splat_row(0.0)
    for x in range(len(side)):
        of_upper = of_lower = splat_row(0.0)
        below = load_row(guide, other + x)
        for y in range(len(side)):
            row = y * guide.shape[2] + x
            pixel = peek(guide, own + row)
            above, below = below, load_row(guide, other + row + guide.shape[2])
            of_upper = fma(above - pixel, above - pixel, of_upper)
            of_lower = fma(below - pixel, below - pixel, of_lower)
            upper_sum += above - pixel
            lower_sum += below - pixel
        upper += of_upper
        lower += of_lower
    return upper - upper_sum * upper_sum * forgiven, lower - lower_sum * lower_sum * forgiven


@inline
def _bound(keys: Floats, wanted: int) -> float:
    """A distance that `wanted` keys and few more lie within, so that ranking them is quick."""
    low, high = _LEAST_DISTANCE, _FARTHEST_MATCH
    for _ in range(_BISECTIONS):
        middle, count = np.sqrt(low * high), 0
        for at in range(0, keys.size, CLASSES):
            count += bit_count(lanes_at_most(_load_classes(keys, at), middle))
        low, high = (middle, high) if count < wanted else (low, middle)
    return high


@kernel
def _match(
    guide: Floats, paths: Ints, first: int, side: tuple, reach: int, bias: Floats,
    factors: Floats, forgiven: float, starts: Ints, moves: Ints, tags: Ints, mask: int,
    buffers: Floats, members: Ints, sizes: Ints,
) -> None:  # fmt: skip
    keys, scratch = buffers[0][: bias.size], buffers[1:]
    group, depth = members.shape[1:]
    for reference in range(len(paths)):
        path, at = paths[reference], 0
        for start in range(path.size - depth + 1):
            for down in range(-reach, reach + 1, 2):
                for across in range(-reach, reach + 1, ROW):
                    move = down * guide.shape[2] + across
                    upper = lower = splat_row(0.0)
                    for z in range(depth):
                        own, other = peek(path, first + z), peek(path, start + z) + move
                        of_upper, of_lower = _slice_distances(guide, own, other, side, forgiven)
                        upper, lower = upper + of_upper, lower + of_lower
                    for distance in (upper, lower):
                        key = fma(distance, load_row(factors, at), load_row(bias, at))
                        store(keys, at, tag(minimum(key, LARGEST_KEY), load_row(tags, at), mask))
                        at += ROW
        for unused in range(at, keys.size, ROW):
            store(keys, unused, splat_row(LARGEST_KEY))
        limit = _bound(keys, group) if 2 * group >= CLASSES else _FARTHEST_MATCH
        found = smallest(keys, group, limit, scratch)
        size = 1
        while 2 * size <= found:
            size *= 2
        for rank in range(size):
            candidate = tag_of(peek(keys, rank), mask)
            start, move = (peek(starts, candidate), peek(moves, candidate)) if rank else (first, 0)
            for z in range(depth):
                poke(members, (reference * group + rank) * depth + z, peek(path, start + z) + move)
        sizes[reference] = size
