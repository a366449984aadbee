"""The channels of a Dask array as a graph of tasks. It is imported only for such an array."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from sosboost.blocks.lazy import Reading, restore_lazily
from sosboost.blocks.stack import NoisyStack
from sosboost.boosting.method import Method
from sosboost.channels import components
from sosboost.channels.grouping import Group, groups_among, notes_of_component
from sosboost.channels.levelling import Leveller, pieces_of, unlevelled
from sosboost.channels.series import series_in
from sosboost.compute.spans import Area
from sosboost.compute.threads import budget
from sosboost.noise.add import float_type_for
from sosboost.notes import warn_of

_PLANES = np.empty((0,) * 4, np.float32)


def restore_channels_lazily(
    stacks: Sequence[NoisyStack], method: Method, reading: Reading
) -> list[Any]:
    """What `restore_channels` makes of Dask arrays (frames, H, W, C), as other such arrays."""
    with budget(reading.jobs):
        groups = groups_among(dict(enumerate(map(reading.sampled, stacks))), method)
    return _restored(stacks, groups, method, reading)


def _restored(
    stacks: Sequence[NoisyStack], groups: Sequence[Group], method: Method, reading: Reading
) -> list[Any]:
    results: dict[int, Any] = {}
    for group in groups:
        members = [stacks[at] for at in group.members]
        results.update(zip(group.members, _together(members, group, reading), strict=True))
    return [
        results[at] if at in results else _alone(stack, method, reading)
        for at, stack in enumerate(stacks)
    ]


def _alone(stack: NoisyStack, method: Method, reading: Reading) -> Any:
    with budget(reading.jobs):
        series = series_in(reading.sampled(stack), method)
    if not series:
        return restore_lazily(stack, method, reading)
    grid = series.volumes[0].grid
    volumes = [stack._replace(pixels=stack.pixels[own], grid=grid) for own in series.frames]
    results = da.concatenate(_restored(volumes, series.groups, method, reading))
    return results[np.argsort(series.frames, axis=None)]


def _together(stacks: list[NoisyStack], group: Group, reading: Reading) -> list[Any]:
    runs, areas = pieces_of(stacks[0].shape)
    rows, columns = (dict.fromkeys(area[axis].own for area in areas) for axis in (0, 1))
    pieces = (*(tuple(map(len, parts)) for parts in (runs, rows, columns)), (1,))
    channels = [stack.pixels.rechunk(pieces) for stack in stacks]
    pairs = list(zip(channels, group.levellers, strict=True))

    levelled = [one.map_blocks(partial(_level, way, reading), meta=_PLANES) for one, way in pairs]
    restored = []
    for at, plane in enumerate(_mixed(group.mix.forward, levelled, len(group.sources))):
        component = group.component(at, plane, stacks[0])
        told = partial(notes_of_component, component.source)
        restored.append(restore_lazily(component, group.method, Reading(None, reading.jobs), told))
    estimates = _mixed(group.mix.inverse, restored, len(stacks))

    meta = _PLANES.astype(float_type_for(channels[0].dtype))
    return [
        one.map_blocks(partial(_unlevel, way, reading), estimate.rechunk(pieces), meta=meta)
        for (one, way), estimate in zip(pairs, estimates, strict=True)
    ]


def _mixed(mix: Callable[[NDArray], NDArray], stacks: list[Any], count: int) -> list[Any]:
    """The `count` stacks that `mix` makes of these, some rows of an area at a time."""
    _, rows, columns, _ = stacks[0].chunks
    most = max(components.MIXED_AT_ONCE // (len(stacks) * max(columns)), 1)
    bands = tuple(min(most, length - top) for length in rows for top in range(0, length, most))
    whole = da.stack(stacks).rechunk((-1, max(most // max(rows), 1), bands, columns, 1))
    return list(whole.map_blocks(mix, chunks=((count,), *whole.chunks[1:]), meta=_PLANES[None]))


def _area_of(block_info: Any) -> Area:
    _, rows, columns, _ = block_info[0]["array-location"]
    return Area.of((slice(*rows), slice(*columns)), *block_info[0]["shape"][1:3])


def _level(
    leveller: Leveller, reading: Reading, pixels: NDArray, block_info: Any = None
) -> NDArray:
    warn_of(leveller.survey.notes)
    with budget(reading.jobs):
        return leveller.forward(_area_of(block_info), reading.with_holes(pixels))


def _unlevel(
    leveller: Leveller,
    reading: Reading,
    pixels: NDArray,
    estimates: NDArray,
    block_info: Any = None,
) -> NDArray:
    with budget(reading.jobs):
        frames = leveller.frames(_area_of(block_info), reading.with_holes(pixels))
        images = list(map(unlevelled, frames, estimates))
    return np.stack(images, dtype=float_type_for(pixels.dtype))
