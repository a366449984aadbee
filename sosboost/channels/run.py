"""Restore the channels of a picture: each alone, or a group of them through its components.

A component is a stack like any other, so it is cut into blocks, shared out and resumed as one.
Between the passes, the components of a large file wait in a scratch file.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from sosboost.blocks.run import HERE, Running, restore_stack
from sosboost.blocks.stack import NoisyStack
from sosboost.boosting.method import Method
from sosboost.channels import components
from sosboost.channels.grouping import Group, notes_of_component
from sosboost.channels.levelling import pieces_of, unlevelled
from sosboost.channels.series import series_in
from sosboost.compute.frames import Frames, Scratch, Spool, Stack
from sosboost.compute.spans import Area
from sosboost.compute.threads import checkpoint
from sosboost.compute.windows import Window, windows
from sosboost.notes import Note
from sosboost.restore.results import Facts, Iterate, Receiver, Restored

_HELD = 1 << 24  # Samples. The planes of a larger file go to disk.

Place = tuple[int, tuple[int, int]]
"""A frame, and the corner of an area."""


def restore_channels(
    stacks: Sequence[NoisyStack],
    groups: Sequence[Group],
    method: Method,
    receivers: Sequence[Receiver],
    running: Running = HERE,
) -> None:
    """Give the frames of each of the `stacks` to its receiver."""
    group_of = {at: group for group in groups for at in group.members}
    stacks = [one._replace(name=f"{one.name} channel {at}") for at, one in enumerate(stacks)]
    for at, (stack, receiver) in enumerate(zip(stacks, receivers, strict=True)):
        if at in group_of:
            if at == group_of[at].members[0]:
                _Together(stacks, group_of[at], receivers, running).restore()
        elif series := series_in(stack, method):
            each = [_renumbering(frames, receiver) for frames in series.frames.tolist()]
            restore_channels(series.volumes, series.groups, method, each, running)
        else:
            restore_stack(stack, method, receiver, running)


def _renumbering(frames: list[int], receiver: Receiver) -> Receiver:
    """For a volume whose frames have these numbers in the receiver's stack."""
    on_frame, on_step = receiver
    return Receiver(
        lambda one: on_frame(one._replace(frame=frames[one.frame])),
        (lambda one: on_step(one._replace(frame=frames[one.frame]))) if on_step else None,
    )


class _Together:
    def __init__(
        self,
        stacks: Sequence[NoisyStack],
        group: Group,
        receivers: Sequence[Receiver],
        running: Running,
    ) -> None:
        self._channels = [stacks[at] for at in group.members]
        self._receivers = [receivers[at] for at in group.members]
        self._with_steps = any(receiver.on_step for receiver in self._receivers)
        self._group, self._running, first = group, running, self._channels[0].pixels
        self._runs, self._areas = pieces_of(first.shape, running.whole_frames)
        is_file = running.folder or isinstance(first, Frames)
        is_large = first.size * len(group.sources) > _HELD
        self._scratch = Scratch(running.folder) if is_file and is_large else None
        self._planes = [self._room() for _ in group.sources]
        # The estimates before the last are kept by their step's number, and then by plane.
        self._steps: defaultdict[int, defaultdict[int, Stack]] = defaultdict(
            lambda: defaultdict(self._room)
        )
        self._facts: defaultdict[Place, list[Facts]] = defaultdict(list)  # One for each plane.
        self._notes: dict[Note, None] = {}

    def restore(self) -> None:
        self._mix()
        self._denoise()
        self._unmix()
        for at in range(len(self._channels)):
            self._deliver(at)

    def _room(self) -> Stack:
        shape, dtype = self._channels[0].shape, np.dtype(np.float32)
        return Spool(self._scratch, shape, dtype) if self._scratch else np.empty(shape, dtype)

    def _pieces(self, channel: int) -> Iterator[tuple[range, Area, NDArray]]:
        for run in self._runs:
            for area in self._areas:
                checkpoint()
                yield run, area, self._channels[channel].load(run, area)

    def _mix(self) -> None:
        for at, leveller in enumerate(self._group.levellers):
            for run, area, pixels in self._pieces(at):
                for frame, plane in zip(run, leveller.forward(area, pixels), strict=True):
                    self._planes[at][frame, *area.window] = plane
        levelled = self._planes[: len(self._channels)]
        for frame in range(self._channels[0].shape[0]):
            for area in self._areas:
                self._apply(self._group.mix.forward, levelled, self._planes, frame, area)

    def _apply(
        self,
        mix: Callable[[NDArray], NDArray],
        sources: Sequence[Stack],
        targets: Sequence[Stack],
        frame: int,
        area: Area,
    ) -> None:
        for window in _bands(area, components.MIXED_AT_ONCE // len(self._planes)):
            checkpoint()
            mixed = mix(np.stack([one[frame, *window] for one in sources]))
            for target, plane in zip(targets, mixed, strict=False):
                target[frame, *window] = plane

    def _denoise(self) -> None:
        spare = self._room()
        for at in range(len(self._planes)):
            component = self._group.component(at, self._planes[at], self._channels[0])
            keep_step = partial(self._keep_step, at) if self._with_steps else None
            receiver = Receiver(partial(self._keep_frame, component, spare), keep_step)
            restore_stack(component, self._group.method, receiver, self._running)
            self._planes[at], spare = spare, self._planes[at]

    def _keep_frame(self, component: NoisyStack, target: Stack, one: Restored) -> None:
        target[one.frame, *one.area.window] = one.image
        self._facts[one.frame, one.area.corner].append(one.facts)
        self._notes |= dict.fromkeys(notes_of_component(component.source, one.facts.notes))

    def _keep_step(self, plane: int, step: Iterate) -> None:
        if step.number < step.total:
            self._steps[step.number][plane][step.frame, *step.area.window] = step.image()

    def _unmix(self) -> None:
        """A plane that stopped early gives its result for the later steps."""
        count, unmix = len(self._channels), self._group.mix.inverse
        areas = {area.corner: area for area in self._areas}
        for (frame, corner), facts in self._facts.items():
            area, taken = areas[corner], [one.steps for one in facts]
            for number in range(1, max(taken)) if self._with_steps else ():
                kept = self._steps[number]
                sources = [
                    kept[at] if number < steps else self._planes[at]
                    for at, steps in enumerate(taken)
                ]
                self._apply(unmix, sources, [kept[at] for at in range(count)], frame, area)
            self._apply(unmix, self._planes, self._planes, frame, area)

    def _deliver(self, channel: int) -> None:
        leveller, receiver = self._group.levellers[channel], self._receivers[channel]
        noise, notes = leveller.survey.noise.as_record(), (*leveller.survey.notes, *self._notes)
        for run, area, pixels in self._pieces(channel):
            for frame, levelled in zip(run, leveller.frames(area, pixels), strict=True):
                if (frame, area.corner) not in self._facts:  # It is only context.
                    continue
                each = self._facts[frame, area.corner]
                facts = max(each, key=lambda one: one.steps)
                # The first component holds most of the scene.
                facts = facts._replace(scene_removed=each[0].scene_removed)
                image = unlevelled(levelled, self._planes[channel][frame, *area.window])
                result = Restored(frame, area, image, facts._replace(noise=noise, notes=notes))
                self._report_steps(channel, result, partial(unlevelled, levelled))
                receiver.on_frame(result)

    def _report_steps(
        self, channel: int, result: Restored, in_units: Callable[[NDArray], NDArray]
    ) -> None:
        (frame, area, image, facts), on_step = result, self._receivers[channel].on_step
        if not (on_step and facts.steps):
            return
        for number in range(1, facts.steps):
            estimate = self._steps[number][channel][frame, *area.window]
            on_step(Iterate(frame, area, number, facts.steps, partial(in_units, estimate)))
        on_step(Iterate(frame, area, facts.steps, facts.steps, image.copy))


def _bands(area: Area, most: int) -> Iterator[Window]:
    top = area.corner[0]
    for rows, _ in windows(len(area.rows.own), len(area.columns.own), most=most):
        yield slice(top + rows.start, top + rows.stop), area.window[1]
