"""Cut a stack into blocks, each of which is restored with no knowledge of the others.

A block is an area of some frames, with margins along all three axes.

Blocks depend on the stack's shape and the method alone, so the pixels are the same whether they
come from memory, from disk or from a cluster.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from math import prod
from typing import NamedTuple

from sosboost.boosting.method import Method
from sosboost.restore.seams import Area, areas_of, largest_area

MOST_NEIGHBOURS = 8
LEAST_SIDE = 8  # Of a frame that has room for the largest cube.
_SAMPLES = 1 << 23
_FEWEST_FRAMES, _MOST_FRAMES = 12, 72
_LARGEST_AUTO_FRAME = 1 << 23  # Samples. Twelve larger frames need several gigabytes.
_FRAMES_PER_MARGIN, _WIDEST_MARGIN = 6, 4


class Block(NamedTuple):
    """`own` are the positions within `frames` that the block delivers; the rest is context."""

    frames: range
    own: range
    area: Area
    axis: int = 0
    """The axis of the stack's grid along which the frames lie."""


def neighbours_for(shape: Sequence[int], method: Method) -> int:
    """How many frames on each side may be used in a stack of `shape` (frames, H, W, C)."""
    if shape[0] < 2 or min(shape[1:3]) < LEAST_SIDE or not method.may_use_neighbours:
        return 0
    if method.neighbours:
        return min(method.neighbours, MOST_NEIGHBOURS)
    return MOST_NEIGHBOURS if prod(shape[1:]) <= _LARGEST_AUTO_FRAME else 0


def frames_at_once(shape: Sequence[int], method: Method) -> int:
    fewest = _FEWEST_FRAMES if neighbours_for(shape, method) else 1
    return min(max(_SAMPLES // prod(shape[1:]), fewest), _MOST_FRAMES, shape[0])


def pixels_at_once(shape: Sequence[int], method: Method) -> int:
    return frames_at_once(shape, method) * largest_area(shape[1], shape[2])


def is_cut(shape: Sequence[int], method: Method) -> bool:
    return pixels_at_once(shape, method) < prod(shape[:3])


def blocks_along(line: range, shape: Sequence[int], method: Method) -> list[Block]:
    """Even runs of the frames in `line`, whole, which overlap if neighbours are used."""
    size, [area] = frames_at_once(shape, method), areas_of(shape[1], shape[2], whole=True)
    if len(line) <= size:
        return [Block(line, range(len(line)), area)]
    margin = min(neighbours_for(shape, method), size // _FRAMES_PER_MARGIN, _WIDEST_MARGIN)
    count = -(-len(line) // (size - 2 * margin))
    edges = pairwise(index * len(line) // count for index in range(count + 1))
    return [
        Block(
            line[start - min(margin, start) : stop + margin],
            _from(min(margin, start), stop - start),
            area,
        )
        for start, stop in edges
    ]


def lines_along(grid: Sequence[int], axis: int) -> Iterator[range]:
    """The frames that differ only along one axis of a `grid`, such as (times, slices)."""
    stride = prod(grid[axis + 1 :])
    span = stride * grid[axis]
    for outer in range(0, prod(grid), span):
        yield from (range(outer + inner, outer + span, stride) for inner in range(stride))


def _from(start: int, count: int) -> range:
    return range(start, start + count)
