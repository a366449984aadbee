"""One pass over some frames: follow, match, filter and aggregate, tile by tile."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from sosboost.compute.buffers import Floats, Ints
from sosboost.compute.patches import coverage
from sosboost.compute.progress import part
from sosboost.compute.threads import checkpoint
from sosboost.compute.tiles import Tile, blend, tiles_of
from sosboost.denoisers.bm4d.filtering import window_of
from sosboost.denoisers.bm4d.matching import BORDER, OUTSIDE, match
from sosboost.denoisers.bm4d.motion import Paths, follow

_TILE_SIDE, _LEAST_TILE_HEIGHT = 128, 24
# How far a path may leave its tile: with the whole picture, and on its own besides.
_FARTHEST_TRAVEL, _OWN_TRAVEL = 64, 12
_LEAST_WEIGHT = np.float32(1e-20)

GroupFilter = Callable[[Floats, Floats | None, Ints, Ints, Floats, Floats], None]
"""Given noisy frames, a pilot, members and sizes, it adds to a total and its corners' weights."""


class Stage(NamedTuple):
    """Cubes are `depth` frames of `side` x `side` pixels, and `group` of them are filtered at once.

    Matches lie within `reach` pixels of the reference's path, and `span` frames of its own frame.
    References start in one frame of `every`. The share `keep` of the result is the pilot.
    """

    depth: int
    side: int
    group: int
    reach: int = 3
    span: int = 8
    every: int = 1
    keep: float = 0.0


def run_stage(
    stage: Stage, noisy: Floats, pilot: Floats | None, flows: Floats, filters: Sequence[GroupFilter]
) -> Floats:
    """Filter `noisy` (frames, C, H, W), with one of `filters` for each channel.

    A `pilot` is overwritten, which saves a copy of the frames.
    """
    count, _, height, width = noisy.shape
    shape, last = (stage.depth, stage.side), (height - stage.side, width - stage.side)
    speed = float(np.abs(np.median(flows, axis=(2, 3))).max())
    travel = min(int(speed * max(stage.span, stage.depth - 1)) + _OWN_TRAVEL, _FARTHEST_TRAVEL)
    anchors = sorted({*range(0, count, min(stage.every, stage.depth)), count - 1})

    def work(tile: Tile) -> tuple[Floats, Floats]:
        source = _bordered(tile.cut(noisy))
        guide = source if pilot is None else _bordered(tile.cut(pilot))
        total, weight = np.zeros_like(source), np.zeros_like(source)
        for turn, anchor in enumerate(anchors):
            checkpoint()
            with part(1 / len(anchors)):
                frames, first = _searched(stage, anchor, count)
                corners = _corners(tile, stage.side, turn, last)
                paths = follow(flows, anchor, frames, corners, stage.side, last)
                flat = _flat(paths, frames, tile, stage.side)
                groups = match(guide[0], flat, first, shape, stage.reach, stage.group)
                for c, add_groups in enumerate(filters):
                    own_pilot = None if pilot is None else guide[c]
                    add_groups(source[c], own_pilot, *groups, total[c], weight[c])
        for plane in weight.reshape(-1, *weight.shape[2:]):
            plane[...] = coverage(plane, window_of(stage.side))
        if stage.keep:
            total += np.float32(stage.keep) * (weight * guide - total)
        # Between anchors, a pixel that no path crosses keeps what it had.
        total += _LEAST_WEIGHT * guide
        weight += _LEAST_WEIGHT
        inner = np.s_[..., BORDER:-BORDER, BORDER:-BORDER]
        return total[inner].swapaxes(0, 1), weight[inner].swapaxes(0, 1)

    # Small frames are cut in two as well, or a second core would have nothing to do.
    size = max(min(height // 2, _TILE_SIDE), _LEAST_TILE_HEIGHT), _TILE_SIDE
    tiles = tiles_of(noisy.shape, stage.side, travel + stage.reach, size)
    return blend(tiles, work, np.empty_like(noisy) if pilot is None else pilot)


def _bordered(frames: Floats) -> Floats:
    """(C, frames, H, W) with a border that matches nothing."""
    count, channels, height, width = frames.shape
    out = np.full((channels, count, height + 2 * BORDER, width + 2 * BORDER), OUTSIDE, np.float32)
    out[..., BORDER:-BORDER, BORDER:-BORDER] = frames.swapaxes(0, 1)
    return out


def _searched(stage: Stage, anchor: int, count: int) -> tuple[range, int]:
    """The frames in which to look, and which of them is the reference cube's first."""
    start = min(max(anchor - stage.depth // 2, 0), count - stage.depth)
    low = min(max(anchor - stage.span, 0), start)
    return range(low, max(min(anchor + stage.span + 1, count), start + stage.depth)), start - low


def _corners(tile: Tile, side: int, turn: int, last: tuple[int, int]) -> Paths:
    """A grid that covers the frame. It shifts from frame to frame, so that cubes overlap."""
    stride = 2 if side % 2 else 3
    rows = tile.rows.grid(side, last[0], turn % side)
    columns = tile.columns.grid(side, last[1], (turn * stride + turn // side) % side)
    return Paths(rows.repeat(columns.size), np.tile(columns, rows.size))


def _flat(paths: Paths, frames: range, tile: Tile, side: int) -> Ints:
    """As indices into the bordered tile, which no path may leave."""
    height, width = tile.shape
    rows = np.clip(paths.rows - tile.rows.pixels.start, 0, height - side) + BORDER
    columns = np.clip(paths.columns - tile.columns.pixels.start, 0, width - side) + BORDER
    rows += np.array(frames, np.int32) * (height + 2 * BORDER)
    return rows * (width + 2 * BORDER) + columns
