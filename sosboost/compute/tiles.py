"""Cut an image into fixed tiles, work on them in threads, and average what they return.

Tiles depend on the image's size alone and are summed in a fixed order, so the thread count never
changes a result. Only one band of sums exists at a time.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from sosboost.compute.buffers import Floats, Ints
from sosboost.compute.threads import ordered_map

TILE_SHAPE = (128, 256)


@dataclass(frozen=True)
class TileSide:
    """Along one axis: the patch corners a tile owns, and the pixels its patches may touch."""

    corners: range
    pixels: range

    def grid(self, step: int, last: int, phase: int = 0) -> Ints:
        """The owned corners on the image's grid 0, phase, phase + step, ..., last."""
        corners = np.arange(self.corners.start, self.corners.stop, dtype=np.int32)
        return corners[((corners - phase) % step == 0) | (corners == 0) | (corners == last)]


@dataclass(frozen=True)
class Tile:
    rows: TileSide
    columns: TileSide

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows.pixels), len(self.columns.pixels)

    def cut(self, planes: Floats) -> Floats:
        """A view of the pixels this tile may touch."""
        rows, columns = self.rows.pixels, self.columns.pixels
        return planes[..., rows.start : rows.stop, columns.start : columns.stop]


def _sides(length: int, patch: int, reach: int, size: int) -> Iterator[TileSide]:
    corners = length - patch + 1
    count = -(-corners // size)
    for index in range(count):
        start, stop = index * corners // count, (index + 1) * corners // count
        pixels = range(max(start - reach, 0), min(stop - 1 + patch + reach, length))
        yield TileSide(range(start, stop), pixels)


def tiles_of(
    shape: tuple[int, ...], patch: int, reach: int = 0, size: tuple[int, int] | None = None
) -> list[Tile]:
    """Share out the corners of all patches. A patch may move by `reach` from its corner."""
    height, width = size or TILE_SHAPE
    return [
        Tile(rows, columns)
        for rows in _sides(shape[-2], patch, reach, height)
        for columns in _sides(shape[-1], patch, reach, width)
    ]


def blend(tiles: list[Tile], work: Callable[[Tile], tuple[Floats, Floats]], out: Floats) -> Floats:
    """Fill `out` with the weighted average of the (total, weight) that `work` gives for each tile.

    A row of `out` is written only once every tile that touches it is done, so `work` may read the
    old content of its own tile from `out`.
    """
    height = max(tile.shape[0] for tile in tiles)
    band = np.zeros((2, *out.shape[:-2], height, out.shape[-1]), np.float32)
    top = 0

    def finish_rows(count: int) -> None:
        np.divide(
            band[0, ..., :count, :], band[1, ..., :count, :], out=out[..., top : top + count, :]
        )
        band[..., : height - count, :] = band[..., count:, :]
        band[..., height - count :, :] = 0

    results = zip(tiles, ordered_map(work, tiles, is_progress=True), strict=True)
    for rows, row_of_tiles in groupby(results, lambda result: result[0].rows.pixels):
        finish_rows(rows.start - top)
        top = rows.start
        for tile, (total, weight) in row_of_tiles:
            columns = tile.columns.pixels
            sums = band[..., : len(rows), columns.start : columns.stop]
            sums[0] += total
            sums[1] += weight
    finish_rows(out.shape[-2] - top)
    return out


def mirrored_to(patch: int, planes: Floats) -> Floats:
    """`planes`, extended by mirroring if they are smaller than one patch."""
    missing = [max(patch - length, 0) for length in planes.shape[1:]]
    if not any(missing):
        return planes
    return np.pad(planes, [(0, 0), (0, missing[0]), (0, missing[1])], mode="symmetric")


def cropped_like(original: Floats, planes: Floats) -> Floats:
    return np.ascontiguousarray(planes[:, : original.shape[1], : original.shape[2]])
