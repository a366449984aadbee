"""Denoise one crop of one channel as a whole run would, with its group if it has one."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from sosboost.boosting.method import Method
from sosboost.compute.windows import bounded
from sosboost.noise.model import NoiseModel
from sosboost.restore.channel_groups import Channel, Group, Leveller
from sosboost.restore.core import Restored
from sosboost.restore.one_block import Settings
from sosboost.restore.pipeline import frames_around, load, restore_crop
from sosboost.restore.preparation import Region
from sosboost.restore.together import Name, OnStep, Passes, restore_group

_LEAST_SIDE = 192  # In a stack, the planes' noise is measured in the crop, which needs room.


def restore_channel_crop(
    channels: Sequence[Channel],
    groups: Sequence[Group],
    at: int,
    methods: Sequence[Method],
    *,
    frame: int,
    crop: Region,
    grid: Sequence[int],
) -> list[Restored]:
    """As `restore_crop`, for the channel `at`."""
    stack, missing, noise, data_range = channels[at]
    group = next((one for one in groups if at in one.members), None)
    if group is None:
        return restore_crop(
            stack,
            methods,
            frame=frame,
            crop=crop,
            noise=noise,
            data_range=data_range,
            missing=missing,
            grid=grid,
        )
    settings, size = Settings.of(stack.shape, methods[0], noise, data_range), stack.shape[1:3]
    frames = frames_around(settings, stack, missing, grid, frame)
    middle = frames.index(frame)
    frames = frames[max(middle - settings.neighbours, 0) : middle + settings.neighbours + 1]
    own = range(frames.index(frame), frames.index(frame) + 1)
    seen, inner = zip(*map(_widened, bounded(crop, *size), size), strict=True)
    parts = list(channels)
    for number in group.members:
        parts[number] = Channel(load(*channels[number][:2], frames, Region(*seen)), None, None)

    def run(_: Name, plane: Channel, method: Method, on_step: OnStep | None) -> Iterator:
        return plane.restored(method, own=own, whole_frames=True)

    results: list[Restored] = []
    for method in methods:
        each = restore_group(
            parts, _within(group, Region(*seen), size, method), Passes(run, whole_frames=True)
        )
        one = next(one for number, one in each if number == at)
        results.append(replace(one, frame=frame, image=one.image[inner]))
    return results


def _widened(part: slice, length: int) -> tuple[slice, slice]:
    """The part with room around it, and where it lies within that."""
    side = min(max(part.stop - part.start, _LEAST_SIDE), length)
    start = min(max((part.start + part.stop - side) // 2, 0), length - side)
    return slice(start, start + side), slice(part.start - start, part.stop - start)


def _within(group: Group, crop: Region, size: tuple[int, int], method: Method) -> Group:
    part = crop.rows.stop - crop.rows.start, crop.columns.stop - crop.columns.start

    def within(noise: Any) -> Any:
        if isinstance(noise, NoiseModel) and noise.by_place:
            return replace(noise, by_place=noise.by_place.within(*crop, size), size=part)
        return noise

    levellers = [
        Leveller(
            one.settings._replace(method=method),
            replace(one.survey, noise=within(one.survey.noise)),
        )
        for one in group.levellers
    ]
    return replace(group, levellers=levellers, sources=[*map(within, group.sources)])
