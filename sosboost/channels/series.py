"""Find an axis that repeats one scene in other contrasts, as a diffusion series in MRI does.

Its volumes are channels in all but name, and are denoised as such.
"""

from collections.abc import Sequence
from math import prod
from typing import NamedTuple

import numpy as np

from sosboost.blocks.stack import NoisyStack
from sosboost.boosting.method import Method
from sosboost.channels.grouping import Group, groups_among
from sosboost.compute.frames import Frames, Stack
from sosboost.compute.resample import cell_means
from sosboost.compute.scale import spread_over
from sosboost.compute.spans import Area
from sosboost.restore.repeats import middle_of

_FEWEST_VOLUMES, _LEAST_SIDE, _MOST_SIDE = 6, 16, 256
_PAIRS, _CELL = 18, 4
_NOTABLE_CHANGE = 2.0  # Coarse change over fine. It is 1 if only white noise differs.
_UNORDERED = 0.45  # The change to the next volume over that to a distant one.


class Series(NamedTuple):
    """A stack as one channel for each volume. `frames[c, n]` is the stack's number of a frame."""

    frames: np.ndarray
    volumes: list[NoisyStack]
    groups: list[Group]


def series_in(stack: NoisyStack, method: Method) -> Series | None:
    count, height, width, channels = stack.shape
    axes = [at for at, length in enumerate(stack.grid) if length > 1]
    is_free = method.may_use_neighbours and not method.neighbours and stack.source != 0
    if not is_free or len(axes) < 2 or prod(stack.grid) != count:
        return None
    if channels > 1 or min(height, width) < _LEAST_SIDE:
        return None
    for axis in axes:
        frames = np.moveaxis(np.arange(count).reshape(stack.grid), axis, 0)
        grid, frames = frames.shape[1:], frames.reshape(len(frames), -1)
        if len(frames) >= _FEWEST_VOLUMES and _changes_in_no_order(stack, frames):
            volumes = [_volume(stack, own, grid) for own in frames]
            if groups := groups_among(dict(enumerate(volumes)), method, one_sensor=True):
                return Series(frames, volumes, groups)
    return None


def _changes_in_no_order(stack: NoisyStack, frames: np.ndarray) -> bool:
    """Along time or depth, a volume is much more like the next one than like a distant one."""
    (count, each), (_, height, width, _) = frames.shape, stack.shape
    area = Area.of((middle_of(height, _MOST_SIDE), middle_of(width, _MOST_SIDE)), height, width)
    changes = []
    for volume, at in zip(*spread_over((count - count // 2, each), _PAIRS), strict=True):
        numbers = frames[volume + np.array([0, 1, count // 2]), at].tolist()
        first, *others = (stack.load(range(n, n + 1), area)[0, ..., 0] for n in numbers)
        differences = np.nan_to_num(np.subtract(others, first, dtype=np.float64))
        near, far = cell_means(differences, _CELL).var(axis=(1, 2), dtype=np.float64) * _CELL**2
        changes.append((near, far, np.diff(np.diff(differences[0]), axis=0).var() / 4))
    near, far, fine = np.median(changes, axis=0)
    return bool(near > max(_NOTABLE_CHANGE * fine, _UNORDERED * far))


def _volume(stack: NoisyStack, frames: np.ndarray, grid: Sequence[int]) -> NoisyStack:
    def chosen(source: Stack) -> Frames:
        shape = (len(frames), *source.shape[1:])
        return Frames(shape, source.dtype, lambda at, window: source[int(frames[at]), *window])

    missing = None if stack.missing is None else chosen(stack.missing)
    return stack._replace(pixels=chosen(stack.pixels), missing=missing, grid=grid)
