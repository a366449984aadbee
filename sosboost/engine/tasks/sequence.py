"""Restore files that are frames of one recording as a stack."""

from collections.abc import Hashable, Sequence
from functools import partial
from itertools import groupby

import numpy as np

from sosboost.boosting.method import Method
from sosboost.compute.frames import Stack
from sosboost.compute.progress import listening
from sosboost.compute.threads import checkpoint
from sosboost.engine.tasks.image import Image
from sosboost.engine.tasks.meter import Meter
from sosboost.engine.tasks.work import Progress
from sosboost.io.picture import check_pixels
from sosboost.restore.pipeline import Iterate, restore


def restore_frames(
    images: Sequence[Image | None],
    own: Sequence[int],
    method: Method,
    max_pixels: int,
    progress: Progress,
) -> None:
    """Give each of the images at `own` its result. A gap, or a change of size, ends a stack."""
    frames = sum(len(stack) for at in own if (one := images[at]) for stack in one.picture.stacks)
    meter = Meter(progress, frames, method)
    for _, run in groupby(range(len(images)), lambda at: _kind_of(images[at])):
        members = {at: image for at in run if (image := images[at])}
        if wanted := [at for at in members if at in own]:
            check_pixels(sum(image.picture.pixel_count for image in members.values()), max_pixels)
            wanted = [at - min(members) for at in wanted]
            _restore_run(list(members.values()), wanted, method, meter)


def _kind_of(image: Image | None) -> Hashable:
    return image and tuple((stack.shape, stack.dtype) for stack in image.picture.stacks)


def _restore_run(images: list[Image], wanted: list[int], method: Method, meter: Meter) -> None:
    for index, stacks in enumerate(zip(*(image.noisy_stacks() for image in images), strict=True)):
        each = len(stacks[0])
        results = restore(
            np.concatenate(stacks),
            method,
            **images[0].levels(index),
            on_step=partial(_add_step, images, index, each, meter),
            missing=_joined([image.missing[index] for image in images], stacks[0].shape),
            own=range(wanted[0] * each, (wanted[-1] + 1) * each),
        )
        with meter.watching(stacks[0].shape[1:]):
            for restored in results:
                checkpoint()
                file, frame = divmod(restored.frame, each)
                if file in wanted:
                    images[file].take(index, frame, stacks[file], restored)
                    meter.frame()


def _add_step(images: list[Image], index: int, each: int, meter: Meter, step: Iterate) -> None:
    checkpoint()
    meter.step(step)
    with listening(None):  # Measuring is no part of the next step.
        images[step.frame // each].add_step(index, step.frame % each, step)


def _joined(masks: list[Stack | None], shape: tuple[int, ...]) -> np.ndarray | None:
    if all(mask is None for mask in masks):
        return None
    return np.concatenate([np.broadcast_to(False if m is None else m, shape) for m in masks])
