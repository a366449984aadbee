"""Where each part of a frame lies in the next one, and the paths that follow from that."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sosboost.compute.buffers import Floats, Ints
from sosboost.compute.jit import kernel
from sosboost.compute.simd import fma
from sosboost.compute.vectors import peek, store, vectors_of

CELL = 8
_REACH = 7
_ROWS, _COLUMNS = 2 * _REACH + 1, 16
_load_columns, _splat_columns = vectors_of(_COLUMNS)
_CORRELATED_SIDE = 512
# A cell leaves the frame's own shift only for a gain that its noise would seldom give it.
_LEAST_GAIN = 0.2


class Paths(NamedTuple):
    """The top left corners of some patches in each of some frames: (patches, frames)."""

    rows: Ints
    columns: Ints


def flow_between(first: Floats, second: Floats, grain: float = 1.0) -> Floats:
    """(2, rows, columns): how far down and across each cell of `first` has moved in `second`.

    `grain` is the width of the noise's specks in pixels; coarse noise makes more false matches.
    """
    from scipy.ndimage import uniform_filter

    overall = _correlation_peak(first, second)
    centres = [(0, 0)] + [overall] * (max(map(abs, overall)) > _REACH // 2)
    around = np.indices((_ROWS, _COLUMNS)).reshape(2, -1).T - _REACH
    shifts = np.concatenate([around + centre for centre in centres])
    own = np.concatenate([_cell_costs(first, second, centre) for centre in centres], axis=2)
    costs = uniform_filter(own, (3, 3, 1))
    np.maximum(costs, 1e-12, out=costs)
    # Logarithms let a large still ground outvote a small object of high contrast.
    votes = np.log(costs[::2, ::2]).mean(axis=(0, 1))
    doubt = _LEAST_GAIN * grain
    moving = shifts.any(axis=1) * doubt * 3 / np.sqrt(costs[..., 0].size)
    usual = int((votes + moving).argmin())
    exact = shifts.astype(np.float32)
    if shifts[usual].any():
        exact[usual] += [_vertex(votes, usual, stride) for stride in (_COLUMNS, 1)]
    best = costs.argmin(axis=2)[..., None]
    # The cell must gain too, or the ground beside a moving object would be dragged along.
    gains = [
        np.take_along_axis(c, best, 2)[..., 0] * (1 + doubt) < c[..., usual] for c in (costs, own)
    ]
    # Where the scene is too faint to follow, all shifts cost about the same, and one wins by luck.
    stands_out = np.take_along_axis(costs, best, 2)[..., 0] * (1 + 2 * doubt) < costs.mean(axis=2)
    chosen = np.where(gains[0] & gains[1] & stands_out, best[..., 0], usual)
    return np.moveaxis(exact[chosen], -1, 0)


def follow(
    flows: Floats, anchor: int, frames: range, corners: Paths, side: int, last: tuple[int, int]
) -> Paths:
    """Carry patches from their `corners` in frame `anchor` through `frames`.

    `flows` is (frames - 1, 2, rows, columns). No corner passes `last`, so a path that would leave
    the picture slides along its edge.
    """
    places = np.empty((2, len(corners.rows), len(frames)), np.int32)
    _follow(flows, anchor, frames.start, *corners, side, *last, places)
    return Paths(*places)


@kernel
def _follow(
    flows: Floats, anchor: int, first: int, rows: Ints, columns: Ints, side: int, last_row: int,
    last_column: int, places: Ints,
) -> None:  # fmt: skip
    for patch in range(rows.size):
        for direction, end in ((1, first + places.shape[2]), (-1, first - 1)):
            y, x = float(rows[patch]), float(columns[patch])
            for frame in range(anchor, end, direction):
                if frame != anchor:
                    step = min(frame, frame - direction)
                    down, across = int(y + side / 2) // CELL, int(x + side / 2) // CELL
                    y = min(max(y + direction * flows[step, 0, down, across], 0), last_row)
                    x = min(max(x + direction * flows[step, 1, down, across], 0), last_column)
                places[0, patch, frame - first] = round(y)
                places[1, patch, frame - first] = round(x)


def _vertex(values: NDArray, at: int, stride: int) -> float:
    """Where the parabola through three values is lowest, from the middle one."""
    before, here, after = values.take([at - stride, at, at + stride], mode="clip")
    bend = before - 2 * here + after
    return float(np.clip((before - after) / (2 * bend), -0.5, 0.5)) if bend > 0 else 0.0


def _correlation_peak(first: Floats, second: Floats) -> tuple[int, int]:
    """The shift of the whole picture, up to a quarter of its middle part."""
    from scipy import fft

    starts = (max(length - _CORRELATED_SIDE, 0) // 2 for length in first.shape)
    middle = tuple(slice(start, start + _CORRELATED_SIDE) for start in starts)
    height, width = first[middle].shape
    taper = np.outer(np.hanning(height), np.hanning(width)).astype(np.float32)
    one, other = (fft.rfft2((p[middle] - p[middle].mean()) * taper) for p in (first, second))
    cross = one.conj() * other
    # Whitening half way sharpens the peak without giving the noise an equal say.
    surface = fft.irfft2(cross / np.sqrt(np.abs(cross) + 1e-20), (height, width))
    down, across = (np.arange(-(length // 4), length // 4 + 1) for length in (height, width))
    near = surface[np.ix_(down, across)]
    row, column = np.unravel_index(near.argmax(), near.shape)
    return int(down[row]), int(across[column])


def _cell_costs(first: Floats, second: Floats, centre: tuple[int, int]) -> Floats:
    """(rows, columns, shifts): each cell's squared distance at each shift around `centre`."""
    rows, columns = (-(-length // CELL) for length in first.shape)

    def cut(plane: Floats, top: int, left: int, more: int) -> Floats:
        down = np.arange(top, top + rows * CELL + more)
        across = np.arange(left, left + columns * CELL + more)
        return plane.take(down, 0, mode="clip").take(across, 1, mode="clip")

    own = cut(first, 0, 0, 0)
    searched = cut(second, centre[0] - _REACH, centre[1] - _REACH, _COLUMNS)
    searched -= second.mean() - first.mean()
    costs = np.empty((rows, columns, _ROWS * _COLUMNS), np.float32)
    _distances(own, searched, costs)
    return costs


@kernel
def _distances(own: Floats, searched: Floats, costs: Floats) -> None:
    out = 0
    for top in range(0, own.shape[0], CELL):
        for left in range(0, own.shape[1], CELL):
            for down in range(_ROWS):
                total = _splat_columns(0.0)
                for y in range(top, top + CELL):
                    for x in range(left, left + CELL):
                        pixels = _load_columns(searched, (y + down) * searched.shape[1] + x)
                        difference = pixels - peek(own, y * own.shape[1] + x)
                        total = fma(difference, difference, total)
                store(costs, out, total)
                out += _COLUMNS
