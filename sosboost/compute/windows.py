"""Rectangles of a plane: those to read or write it by, and those that stand for all of it."""

import math
from collections.abc import Iterator, Sequence
from itertools import product

Window = tuple[slice, slice]
"""Rows and columns."""

ALL = slice(None)
WHOLE: Window = (ALL, ALL)

WIDE_FROM = 1 << 25
"""Pixels. A larger plane is wide: it is denoised in blocks, and stays on disk if it can."""

_AT_ONCE = 1 << 22  # Pixels.
PATCH_SIDE, _PATCHES = 128, 144
_PATCH_GRID = 16  # It keeps the phase of JPEG's blocks and of a Bayer mosaic.


def is_wide(height: int, width: int) -> bool:
    return height * width > WIDE_FROM


def bounded(window: Window, height: int, width: int) -> Window:
    """The window with its starts and stops spelled out."""
    return slice(*window[0].indices(height)[:2]), slice(*window[1].indices(width)[:2])


def size_of(window: Window, height: int, width: int) -> tuple[int, int]:
    return len(range(height)[window[0]]), len(range(width)[window[1]])


def windows(
    height: int, width: int, cell: Sequence[int] | None = None, most: int | None = None
) -> Iterator[Window]:
    """Cover a plane in reading order, with about `most` pixels at a time.

    Each window is made of whole cells, such as a file's tiles. By default a cell is a row.
    """
    rows, columns = cell or (1, width)
    cells, across = max((most or _AT_ONCE) // (rows * columns), 1), -(-width // columns)
    rows, columns = rows * max(cells // across, 1), columns * min(cells, across)
    for top, left in product(range(0, height, rows), range(0, width, columns)):
        yield slice(top, min(top + rows, height)), slice(left, min(left + columns, width))


def cells_in(window: Window, cell: Sequence[int]) -> Iterator[tuple[int, int, Window, Window]]:
    """For each cell that a bounded window touches: its row and its column in the grid of cells,
    and the part that the two share, first within the cell and then within the window.
    """

    def along(part: slice, side: int) -> Iterator[tuple[int, slice, slice]]:
        for at in range(part.start // side, -(-part.stop // side)):
            start, stop = max(part.start, at * side), min(part.stop, (at + 1) * side)
            yield at, *(slice(start - o, stop - o) for o in (at * side, part.start))  # type: ignore[misc]

    for down, across in product(along(window[0], cell[0]), along(window[1], cell[1])):
        yield down[0], across[0], (down[1], across[1]), (down[2], across[2])


def sample_lines(height: int, width: int) -> tuple[list[range], list[range]]:
    """Runs of rows and of columns. They cross in patches that are spread evenly over the plane."""
    down = min(max(round(math.sqrt(_PATCHES * height / width)), 1), _PATCHES)
    return _runs(height, down), _runs(width, _PATCHES // down)


def _runs(length: int, count: int) -> list[range]:
    if length <= count * (PATCH_SIDE + _PATCH_GRID):
        return [range(length)]
    centres = ((2 * at + 1) * length // (2 * count) for at in range(count))
    starts = ((centre - PATCH_SIDE // 2) // _PATCH_GRID * _PATCH_GRID for centre in centres)
    return [range(start, start + PATCH_SIDE) for start in starts]
