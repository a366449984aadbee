"""Restore files that are frames of one recording as a stack."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np

from sosboost.boosting.method import Method
from sosboost.compute.frames import Stack
from sosboost.engine.tasks.image import Image
from sosboost.engine.tasks.meter import Meter
from sosboost.engine.tasks.noise_source import groups_in
from sosboost.engine.tasks.work import Progress
from sosboost.io.formats.scaling import Scaling, common_scale, in_common_units
from sosboost.io.picture import check_pixels
from sosboost.restore.channel_groups import Channel
from sosboost.restore.pipeline import Iterate, Restored
from sosboost.restore.together import Name, OnStep, Passes, restore_channels


def restore_frames(
    images: Sequence[Image | None],
    own: Sequence[int],
    method: Method,
    max_pixels: int,
    progress: Progress,
) -> None:
    """Give each of the images at `own` its result. A gap, or a change of size, ends a stack."""
    runs = []
    for _, run in groupby(range(len(images)), lambda at: _kind_of(images[at])):
        members = {at: image for at in run if (image := images[at])}
        if wanted := [at for at in members if at in own]:
            check_pixels(sum(image.picture.pixel_count for image in members.values()), max_pixels)
            wanted = [at - min(members) for at in wanted]
            runs.append(_Run(list(members.values()), wanted, method))
    frames = sum(len(stack) for at in own if (one := images[at]) for stack in one.picture.stacks)
    meter = Meter(progress, frames, method, sum(run.extra_frames for run in runs))
    for one_run in runs:
        one_run.restore(meter)


def _kind_of(image: Image | None) -> Hashable:
    return image and tuple((stack.shape, stack.dtype) for stack in image.picture.stacks)


class _Run:
    """Images of one size that follow each other, of which those at `wanted` get results."""

    def __init__(self, images: list[Image], wanted: list[int], method: Method) -> None:
        self._images, self._wanted, self._method = images, wanted, method
        self._files = [image.channels() for image in images]
        self._scalings: list[list[Scaling]] = []
        self._channels: list[Channel] = []
        for index, parts in enumerate(zip(*self._files, strict=True)):
            stacks = [part.stack for part in parts]
            # Each slice of PET has a slope of its own, so equal values can mean unequal activity.
            rescales = [image.picture.series_of_stacks[index].rescale for image in images]
            self._scalings.append(common_scale(stacks[0].dtype, rescales)[1])
            stack = np.concatenate(in_common_units(stacks, self._scalings[-1]))
            missing = _joined([part.missing for part in parts], stacks[0].shape)
            self._channels.append(parts[0]._replace(stack=stack, missing=missing))
        self._groups = groups_in(images[0].picture, self._channels, method)

    @property
    def extra_frames(self) -> int:
        return sum(one.extra_planes * len(self._own(one.members[0])) for one in self._groups)

    def _own(self, index: int) -> range:
        each = len(self._files[0][index].stack)
        return range(self._wanted[0] * each, (self._wanted[-1] + 1) * each)

    def _place(self, index: int, frame: int) -> tuple[int, int]:
        """The file that a frame of a channel is from, and its number there."""
        return divmod(frame, len(self._files[0][index].stack))

    def restore(self, meter: Meter) -> None:
        def run(
            name: Name, channel: Channel, method: Method, on_step: OnStep | None
        ) -> Iterator[Restored]:
            return meter.following(channel, method, on_step, own=self._own(name.channel))

        for image in self._images:
            image.record_groups(self._groups)
        passes = Passes(run, self._add_step if any(one.score for one in self._images) else None)
        for index, restored in restore_channels(self._channels, self._groups, self._method, passes):
            file, frame = self._place(index, restored.frame)
            if file in self._wanted:
                result = _in_own_units(restored.image, self._scalings[index], file)
                noisy = self._files[file][index].stack
                self._images[file].take(index, frame, noisy, replace(restored, image=result))

    def _add_step(self, index: int, step: Iterate) -> None:
        file, frame = self._place(index, step.frame)
        own = replace(step, image=lambda: _in_own_units(step.image(), self._scalings[index], file))
        self._images[file].add_step(index, frame, own)


def _in_own_units(values: np.ndarray, scalings: list[Scaling], file: int) -> np.ndarray:
    return (values - scalings[file].intercept) / scalings[file].slope if scalings else values


def _joined(masks: list[Stack | None], shape: tuple[int, ...]) -> np.ndarray | None:
    if all(mask is None for mask in masks):
        return None
    return np.concatenate([np.broadcast_to(False if m is None else m, shape) for m in masks])
