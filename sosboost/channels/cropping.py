"""Cut a picture down to one crop of one frame, which keeps what a whole run would know of it.

A preview restores the result like any other picture.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sosboost.blocks.plan import plan
from sosboost.blocks.stack import NoisyStack
from sosboost.boosting.method import Method
from sosboost.channels.grouping import Group
from sosboost.channels.levelling import Leveller
from sosboost.channels.series import series_in
from sosboost.compute.spans import Area, Span, as_slice
from sosboost.compute.windows import Window
from sosboost.noise.model import NoiseModel
from sosboost.restore.noise_runs import surveyed_runs
from sosboost.restore.survey import noise_within

_LEAST_SIDE = 192  # The noise of a stack's components is measured in the crop, which needs room.


class Crop(NamedTuple):
    """The crop is the window `inner` of the one wanted frame of `stacks[channel]`."""

    stacks: list[NoisyStack]
    group: Group | None
    channel: int
    inner: Window

    def groups(self, method: Method) -> list[Group]:
        if not self.group:
            return []
        levellers = [Leveller(method, one.survey) for one in self.group.levellers]
        return [replace(self.group, levellers=levellers)]


def cropped(
    stacks: Sequence[NoisyStack],
    groups: Sequence[Group],
    method: Method,
    channel: int,
    frame: int,
    window: Window,
) -> Crop:
    """A `window` of a frame of a channel, with the frame's neighbours and the channel's group."""
    stack = stacks[channel]
    group = next((one for one in groups if channel in one.members), None)
    if not group and (series := series_in(stack, method)):
        [[volume, at]] = np.argwhere(series.frames == frame).tolist()
        return cropped(series.volumes, series.groups, method, volume, at, window)
    area = Area.of(window, *stack.shape[1:3])
    planned = replace(method, neighbours=group.method.neighbours) if group else method
    block = next(one for one in plan(stack, planned) if frame in one.frames.own)
    frames, reach = block.frames.seen, block.neighbours
    if group:
        area = Area(*map(_widened, area))
        members = [_read(stacks[at], frames, frame, reach, area) for at in group.members]
        return Crop(members, _within(group, area), group.members.index(channel), area.inner)

    if block.area.is_part:
        survey = stack.sample(frames).final_survey(stack.source, method, stack.data_range, reach)
    else:
        at = frames.index(frame)
        pixels, own = stack.load(frames), range(at, at + 1)
        [(run, survey, pixels)] = surveyed_runs(
            pixels, own, stack.source, method, stack.data_range, reach
        )
        stack, survey = NoisyStack(pixels), replace(survey, is_prepared=True)
        frames, frame = range(len(run)), at - run.start
    part = _read(stack, frames, frame, reach, area)._replace(source=survey.within(area))
    return Crop([part], None, 0, area.inner)


def _read(stack: NoisyStack, frames: range, frame: int, reach: int, area: Area) -> NoisyStack:
    """What `area` sees of one of the `frames`, and of its neighbours among them."""
    at = frames.index(frame)
    near = frames[max(at - reach, 0) : at + reach + 1]
    seen = Area.of((as_slice(area.rows.seen), as_slice(area.columns.seen)), *stack.shape[1:3])
    wanted = range(near.index(frame), near.index(frame) + 1)
    return NoisyStack(stack.load(near, seen), data_range=stack.data_range, wanted=wanted)


def _widened(span: Span) -> Span:
    own, _, length = span
    side = min(max(len(own), _LEAST_SIDE), length)
    start = min(max((own.start + own.stop - side) // 2, 0), length - side)
    return Span(own, range(start, start + side), length)


def _within(group: Group, area: Area) -> Group:
    levellers = [Leveller(one.method, one.survey.within(area)) for one in group.levellers]
    sources = [
        noise_within(area, source) if isinstance(source, NoiseModel) else source
        for source in group.sources
    ]
    return Group(list(range(len(group.members))), levellers, group.mix, sources)
