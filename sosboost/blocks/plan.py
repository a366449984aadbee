"""Cut a stack into blocks, each of which is restored with no knowledge of the others.

The cuts follow from the stack's shape and the method, so the pixels are the same whether they come
from memory, from disk or from a cluster. The content chooses only the axis of the neighbours, and
whether large frames get any.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np

from sosboost.blocks.stack import NoisyStack
from sosboost.boosting.method import Method
from sosboost.compute.scale import spread_over
from sosboost.compute.spans import Area, Span, as_slice, spans_between
from sosboost.compute.windows import is_wide
from sosboost.restore.repeats import middle_of
from sosboost.restore.scenes import links_between, planes_of
from sosboost.restore.whitening import whitening_for

MOST_NEIGHBOURS = 8
LEAST_SIDE = 8  # A smaller frame has no room for the largest cube.
_SAMPLES = 1 << 23
_FEWEST_FRAMES, _MOST_FRAMES = 12, 72
_LARGE_FRAME = 1 << 23  # Samples. Twelve larger frames would need several gigabytes.
_FRAMES_PER_MARGIN, _WIDEST_MARGIN = 6, 4
# Half of this is a multiple of the grids of BM3D (3 and 5), of the learned step (8) and of the
# whitening (4 and 32), so that every area lays them where the whole plane would.
_STRIDE = 1920
_MARGIN = 64
_PAIRS_TRIED = 5
_COMPARED = 1536  # The longest side of the part of two frames that is compared.


class Block(NamedTuple):
    """An area of some frames, with margins along all three axes. A photo is one block."""

    frames: Span
    area: Area
    axis: int = 0
    """The axis of the stack's grid along which the frames lie."""
    neighbours: int = 0
    """How many frames on each side a frame may draw on."""


def plan(stack: NoisyStack, method: Method, whole_frames: bool = False) -> list[Block]:
    """The blocks of `stack`. Those of the same frames follow each other, in reading order."""
    shape, grid = stack.shape, stack.grid
    if not grid or prod(grid) != shape[0] or not neighbours_for(shape, method):
        grid = shape[:1]
    axis = _most_alike_axis(stack, method, grid)
    is_large = joins_large_frames(shape, method)
    if is_large and (
        whole_frames or stack.source == 0 or _frames_alike(stack, method, grid, axis) <= 1
    ):
        method = replace(method, neighbours=0)

    if not stack.wanted:
        spans = [
            one for line in _lines_along(grid, axis) for one in frame_spans(line, shape, method)
        ]
    elif is_large and method.neighbours == 0:
        spans = frame_spans(stack.wanted, shape, method)
    else:
        spans = [Span(stack.wanted, range(shape[0]), shape[0])]
    areas = areas_of(
        shape[1], shape[2], method.wrap, whole_frames, joins_large_frames(shape, method)
    )
    neighbours = neighbours_for(shape, method)
    return [Block(frames, area, axis, neighbours) for frames in spans for area in areas]


def joins_large_frames(shape: Sequence[int], method: Method) -> bool:
    """Whether frames must be cut into areas to make room for their neighbours."""
    is_large = prod(shape[1:]) > _LARGE_FRAME
    return is_large and method.neighbours is None and neighbours_for(shape, method) > 0


def neighbours_for(shape: Sequence[int], method: Method) -> int:
    """How many frames on each side may be used in a stack of `shape` (frames, H, W, C)."""
    if shape[0] < 2 or min(shape[1:3]) < LEAST_SIDE or not method.may_use_neighbours:
        return 0
    if method.neighbours:
        return min(method.neighbours, MOST_NEIGHBOURS)
    return 0 if is_wide(*shape[1:3]) else MOST_NEIGHBOURS


def frames_at_once(shape: Sequence[int], method: Method) -> int:
    fewest = _FEWEST_FRAMES if neighbours_for(shape, method) else 1
    return min(max(_SAMPLES // prod(shape[1:]), fewest), _MOST_FRAMES, shape[0])


def pixels_at_once(shape: Sequence[int], method: Method) -> int:
    joined = joins_large_frames(shape, method)
    return frames_at_once(shape, method) * largest_area(shape[1], shape[2], joined)


def is_cut(shape: Sequence[int], method: Method) -> bool:
    return pixels_at_once(shape, method) < prod(shape[:3])


def frame_spans(line: range, shape: Sequence[int], method: Method) -> list[Span]:
    """Even runs of the frames in `line`, which overlap if neighbours are used."""
    size, length = frames_at_once(shape, method), len(line)
    margin = min(neighbours_for(shape, method), size // _FRAMES_PER_MARGIN, _WIDEST_MARGIN)
    count = 1 if length <= size else -(-length // (size - 2 * margin))
    spans = spans_between((at * length // count for at in range(1, count)), length, margin)
    return [Span(line[as_slice(own)], line[as_slice(seen)], shape[0]) for own, seen, _ in spans]


def areas_of(
    height: int, width: int, wrap: bool = False, whole: bool = False, joined: bool = False
) -> list[Area]:
    """The areas of a plane, in reading order.

    It is cut if it is wide, or is `joined` with large neighbours, unless it must stay `whole`.
    """
    stride = None if whole else _stride_for(height, width, joined)
    rows, columns = _spans(height, stride), _spans(width, stride, wrap)
    return [Area(*spans) for spans in product(rows, columns)]


def largest_area(height: int, width: int, joined: bool = False) -> int:
    """The most pixels that an area sees. The spans in the middle of an axis are all alike."""
    if not (stride := _stride_for(height, width, joined)):
        return height * width
    lengths = (n - max(n // stride - 3, 0) * stride for n in (height, width))
    return prod(max(len(span.seen) for span in _spans(length, stride)) for length in lengths)


def _stride_for(height: int, width: int, joined: bool) -> int | None:
    if joined:
        return _STRIDE // 2
    return _STRIDE if is_wide(height, width) else None


def _spans(length: int, stride: int | None, wrap: bool = False) -> list[Span]:
    edges = range(stride + _MARGIN, length - stride // 4, stride) if stride else ()
    return spans_between(edges, length, _MARGIN, wrap)


def _lines_along(grid: Sequence[int], axis: int) -> Iterator[range]:
    """The frames that differ only along one axis of a `grid`, such as (times, slices)."""
    stride = prod(grid[axis + 1 :])
    span = stride * grid[axis]
    for outer in range(0, prod(grid), span):
        yield from (range(outer + inner, outer + span, stride) for inner in range(stride))


def _most_alike_axis(stack: NoisyStack, method: Method, grid: Sequence[int]) -> int:
    *others, last = [at for at, length in enumerate(grid) if length > 1] or [0]
    if not others or stack.source == 0:
        return last
    return max([last, *others], key=partial(_frames_alike, stack, method, grid))


def _frames_alike(stack: NoisyStack, method: Method, grid: Sequence[int], axis: int) -> float:
    """About how many frames along `axis` show the same detail, going by a few pairs."""
    lines, counts = list(_lines_along(grid, axis)), []
    for line, at in zip(*spread_over((len(lines), grid[axis] - 1), _PAIRS_TRIED), strict=True):
        survey, pair = stack.survey(lines[line][at : at + 2], method)
        pair = pair[:, middle_of(pair.shape[1], _COMPARED), middle_of(pair.shape[2], _COMPARED)]
        if survey.noise.sigma:
            whitening = whitening_for(survey.noise, method, survey.contrast, with_neighbours=True)
            [link] = links_between(planes_of([*map(whitening.of_frame, pair)]), whitening)
            lasting = 1 / max(1 - link.likeness, 1 / (2 * MOST_NEIGHBOURS))
            counts.append(min(lasting, grid[axis]) if link.helps else 1.0)
    return float(np.mean(counts or [1.0]))
