"""Restore the channels of a picture: each alone, or a group of them through its components.

A component is a stack like any other, so it is cut into blocks, shared out and resumed as one.
Between the passes, those of a large file wait in a scratch file.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sosboost.boosting.method import Method
from sosboost.compute.frames import Frames, Scratch, Spool, Stack
from sosboost.compute.threads import checkpoint
from sosboost.compute.windows import Window, windows
from sosboost.restore import core
from sosboost.restore.blocks import frames_at_once
from sosboost.restore.channel_groups import Channel, Group, Leveller
from sosboost.restore.pipeline import Iterate, Restored, load
from sosboost.restore.preparation import NoiseSource
from sosboost.restore.seams import Area, Span, areas_of
from sosboost.restore.steps import Step, forward, inverse

MIXED_AT_ONCE = 1 << 21  # Samples.
_HELD = 1 << 24  # Samples. The planes of a larger file go to disk.


class Name(NamedTuple):
    """Of a stack to restore: a channel, or a plane of the group that begins with that channel."""

    channel: int
    plane: int | None = None


Transform = Callable[[NDArray], NDArray]
Place = tuple[int, tuple[int, int]]
"""A frame, and the corner of an area."""
OnStep = Callable[[Iterate], None]
Run = Callable[[Name, Channel, Method, OnStep | None], Iterator[Restored]]


class Passes(NamedTuple):
    """How the caller has stacks restored, and what it wants to know."""

    run: Run
    on_step: Callable[[int, Iterate], None] | None = None
    """Gets the number of a channel, and a step of it."""
    whole_frames: bool = False
    folder: Path | None = None
    """Where a scratch file may lie."""


def restore_channels(
    channels: Sequence[Channel], groups: Sequence[Group], method: Method, passes: Passes
) -> Iterator[tuple[int, Restored]]:
    """Yield the frames of every channel, each with the channel's number."""
    group_of = {at: group for group in groups for at in group.members}
    for at, channel in enumerate(channels):
        if at not in group_of:
            on_step = passes.on_step and partial(passes.on_step, at)
            # A loop's variable would keep one frame in memory while the next is made.
            yield from map(partial(_numbered, at), passes.run(Name(at), channel, method, on_step))
        elif at == group_of[at].members[0]:
            yield from restore_group(channels, group_of[at], passes)


def restore_group(
    channels: Sequence[Channel], group: Group, passes: Passes
) -> Iterator[tuple[int, Restored]]:
    return _Together(channels, group, passes).restored()


def _numbered(at: int, restored: Restored) -> tuple[int, Restored]:
    return at, restored


def pieces_of(shape: Sequence[int], whole: bool = False) -> tuple[list[range], list[Area]]:
    """The runs of frames and the areas, with no margins, in which a channel is levelled."""
    size = frames_at_once(shape, Method(neighbours=0))
    runs = [range(shape[0])[start : start + size] for start in range(0, shape[0], size)]
    areas = areas_of(shape[1], shape[2], whole=whole)
    return runs, [Area(*(Span(one.own, one.own, one.length) for one in area)) for area in areas]


def levelled(leveller: Leveller, area: Area, pixels: NDArray) -> NDArray:
    """Frames (count, H, W, 1) of an `area`, with noise of deviation one."""
    return np.stack([forward(steps, one)[0] for one, steps in leveller.frames(pixels, area)])[
        ..., None
    ]


def unlevelled(frame: NDArray, steps: list[Step], estimate: NDArray) -> NDArray:
    """The `estimate` (H, W, 1) of a levelled `frame`, in the channel's units."""
    forward(steps, frame)  # A step may need what it saw on the way in.
    return inverse(steps, np.array(estimate.transpose(2, 0, 1)))


def own_warnings(restored: core.Restored, source: NoiseSource) -> tuple[str, ...]:
    """Those of a component, without what the channels say of their defects and of given noise."""
    if source is not None:
        return tuple(filter(None, [restored.recipe.instability]))
    advice = restored.noise.defects.advice()
    return tuple(one for one in restored.warnings if one not in advice)


class _Together:
    def __init__(self, channels: Sequence[Channel], group: Group, passes: Passes) -> None:
        self._channels = [channels[at] for at in group.members]
        self._group, self._passes, first = group, passes, self._channels[0].stack
        self._shape = first.shape
        self._runs, self._areas = pieces_of(first.shape, passes.whole_frames)
        is_file = passes.folder or isinstance(first, Frames)
        is_large = first.size * len(group.sources) > _HELD
        self._scratch = Scratch(passes.folder) if is_file and is_large else None
        self._planes = [self._room() for _ in group.sources]
        # By a step's number, and then by plane. The last step is the result, and is not kept here.
        self._steps: defaultdict[int, defaultdict[int, Stack]] = defaultdict(
            lambda: defaultdict(self._room)
        )
        self._made: dict[Place, Restored] = {}  # By the plane that took the most steps.
        self._taken: defaultdict[Place, list[int]] = defaultdict(list)
        self._warnings: dict[str, None] = {}

    def _room(self) -> Stack:
        dtype = np.dtype(np.float32)
        return (
            Spool(self._scratch, self._shape, dtype)
            if self._scratch
            else np.empty(self._shape, dtype)
        )

    def restored(self) -> Iterator[tuple[int, Restored]]:
        self._mix()
        self._denoise()
        self._unmix()
        for at in range(len(self._channels)):
            yield from map(partial(_numbered, self._group.members[at]), self._results(at))

    def _pieces(self, at: int) -> Iterator[tuple[range, Area, NDArray]]:
        stack, missing, *_ = self._channels[at]
        for run in self._runs:
            for area in self._areas:
                checkpoint()
                yield run, area, load(stack, missing, run, area.window)

    def _mix(self) -> None:
        for at, leveller in enumerate(self._group.levellers):
            for run, area, pixels in self._pieces(at):
                for frame, plane in zip(run, levelled(leveller, area, pixels), strict=True):
                    self._planes[at][frame, *area.window] = plane
        channels = self._planes[: len(self._channels)]
        for frame in range(self._shape[0]):
            for area in self._areas:
                self._apply(self._group.mix.forward, channels, self._planes, frame, area)

    def _apply(
        self,
        mix: Transform,
        sources: Sequence[Stack],
        targets: Sequence[Stack],
        frame: int,
        area: Area,
    ) -> None:
        for window in _bands(area, MIXED_AT_ONCE // len(self._planes)):
            checkpoint()
            mixed = mix(np.stack([one[frame, *window] for one in sources]))
            for target, plane in zip(targets, mixed, strict=False):
                target[frame, *window] = plane

    def _denoise(self) -> None:
        spare, method = self._room(), self._group.method
        for at, source in enumerate(self._group.sources):
            name, plane = Name(self._group.members[0], at), Channel(self._planes[at], None, source)
            keep = partial(self._keep_step, at) if self._passes.on_step else None
            for one in self._passes.run(name, plane, method, keep):
                spare[one.frame, *one.area.window] = one.image
                self._warnings |= dict.fromkeys(own_warnings(one, source))
                place = one.frame, one.area.corner
                self._taken[place].append(one.steps)
                if place not in self._made or one.steps > self._made[place].steps:
                    self._made[place] = replace(one, image=np.empty(0))
            self._planes[at], spare = spare, self._planes[at]

    def _keep_step(self, at: int, step: Iterate) -> None:
        if step.number < step.total:
            self._steps[step.number][at][step.frame, *step.area.window] = step.image()

    def _unmix(self) -> None:
        """A plane that stopped early gives its result for the later steps."""
        count, unmix = len(self._channels), self._group.mix.inverse
        areas = {area.corner: area for area in self._areas}
        for (frame, corner), taken in self._taken.items():
            area = areas[corner]
            for number in range(1, max(taken)) if self._passes.on_step else ():
                kept = self._steps[number]
                sources = [
                    kept[at] if number < n else self._planes[at] for at, n in enumerate(taken)
                ]
                self._apply(unmix, sources, [kept[at] for at in range(count)], frame, area)
            self._apply(unmix, self._planes, self._planes, frame, area)

    def _results(self, at: int) -> Iterator[Restored]:
        leveller = self._group.levellers[at]
        noise, warnings = leveller.survey.noise, (*leveller.survey.warnings, *self._warnings)
        for run, area, pixels in self._pieces(at):
            for frame, pair in zip(run, leveller.frames(pixels, area), strict=True):
                if made := self._made.get((frame, area.corner)):  # Else it is only context.
                    image = unlevelled(*pair, self._planes[at][frame, *area.window])
                    result = replace(made, image=image, noise=noise, warnings=warnings, area=area)
                    self._report_steps(at, result, partial(unlevelled, *pair))
                    yield result

    def _report_steps(self, at: int, result: Restored, in_units: Transform) -> None:
        if not self._passes.on_step:
            return
        frame, area = result.frame, result.area
        for number in range(1, result.steps + 1):
            image: Callable[[], NDArray] = result.image.copy
            if number < result.steps:
                image = partial(in_units, self._steps[number][at][frame, *area.window])
            step = Iterate(frame, number, result.steps, image, area=area)
            self._passes.on_step(self._group.members[at], step)


def _bands(area: Area, most: int) -> Iterator[Window]:
    top = area.corner[0]
    for rows, _ in windows(len(area.rows.own), len(area.columns.own), most=most):
        yield slice(top + rows.start, top + rows.stop), area.window[1]
