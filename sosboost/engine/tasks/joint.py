"""The stacks of a job's files. Files that are frames of one recording are joined into one stack."""

from collections.abc import Hashable, Iterator, Sequence
from itertools import groupby

import numpy as np

from sosboost.blocks.run import Running
from sosboost.blocks.stack import NoisyStack
from sosboost.boosting.method import Method
from sosboost.channels.run import restore_channels
from sosboost.engine.tasks.image import Image
from sosboost.engine.tasks.noise_source import groups_in
from sosboost.io.formats.scaling import Scaling, common_scale, in_common_units
from sosboost.io.picture import check_pixels
from sosboost.restore.results import Iterate, Receiver, Restored


def joint_images(
    images: Sequence[Image | None], wanted: Sequence[int], method: Method, max_pixels: int
) -> Iterator["JointImages"]:
    """The runs of `images` that have a wanted one. A gap, or a change of size, ends a run."""
    for _, run in groupby(range(len(images)), lambda at: _kind_of(images[at])):
        members = {at: image for at in run if (image := images[at])}
        own = [at - min(members) for at in members if at in wanted]
        if own and len(members) > 1:
            check_pixels(sum(image.picture.pixel_count for image in members.values()), max_pixels)
        if own:
            yield JointImages(list(members.values()), own, method)


def _kind_of(image: Image | None) -> Hashable:
    return image and tuple((stack.shape, stack.dtype) for stack in image.picture.stacks)


class JointImages:
    """One or more images of one size, in order, of which those at `wanted` get results."""

    def __init__(self, images: list[Image], wanted: list[int], method: Method) -> None:
        self._images, self._wanted, self._method = images, wanted, method
        self._files = [image.noisy_stacks() for image in images]
        self._stacks = list(self._files[0])
        self._scalings: list[list[Scaling]] = [[] for _ in self._stacks]
        if len(images) > 1:
            for channel in range(len(self._stacks)):
                self._join(channel)
        self._groups = groups_in(images[0].picture, self._stacks, method)
        for image in self._images:
            image.record_groups(self._groups)

    def _join(self, channel: int) -> None:
        parts = [file[channel] for file in self._files]
        first, each = parts[0], len(parts[0].pixels)
        # Each slice of PET has a slope of its own, so equal values can mean unequal activity.
        rescales = [image.picture.series_of_stacks[channel].rescale for image in self._images]
        self._scalings[channel] = scalings = common_scale(first.pixels.dtype, rescales)[1]
        self._stacks[channel] = first._replace(
            pixels=np.concatenate(in_common_units([part.pixels for part in parts], scalings)),
            missing=_joint_mask(parts),
            grid=(),
            wanted=range(self._wanted[0] * each, (self._wanted[-1] + 1) * each),
        )

    def _frames_of(self, channel: int) -> int:
        stack = self._stacks[channel]
        return len(stack.wanted or stack.pixels)

    @property
    def frames(self) -> int:
        return sum(map(self._frames_of, range(len(self._stacks))))

    @property
    def extra_frames(self) -> int:
        """The frames of components that groups have beyond those of their channels."""
        return sum(one.extra_planes * self._frames_of(one.members[0]) for one in self._groups)

    def restore(self, running: Running) -> None:
        receivers = list(map(self._receiver, range(len(self._stacks))))
        restore_channels(self._stacks, self._groups, self._method, receivers, running)

    def _receiver(self, channel: int) -> Receiver:
        """It hands each frame to its own file, under its number and in its units there."""
        each, scalings = len(self._files[0][channel].pixels), self._scalings[channel]

        def in_own_units(values: np.ndarray, file: int) -> np.ndarray:
            if not scalings:
                return values
            return (values - scalings[file].intercept) / scalings[file].slope

        def take(one: Restored) -> None:
            file, frame = divmod(one.frame, each)
            if file in self._wanted:
                own = one._replace(frame=frame, image=in_own_units(one.image, file))
                self._images[file].take(channel, self._files[file][channel].pixels, own)

        def add_step(step: Iterate) -> None:
            file, frame = divmod(step.frame, each)
            own = step._replace(frame=frame, image=lambda: in_own_units(step.image(), file))
            self._images[file].add_step(channel, own)

        return Receiver(take, add_step if any(image.score for image in self._images) else None)


def _joint_mask(parts: Sequence[NoisyStack]) -> np.ndarray | None:
    if all(part.missing is None for part in parts):
        return None
    masks = (False if part.missing is None else part.missing for part in parts)
    return np.concatenate([np.broadcast_to(mask, parts[0].shape) for mask in masks])
