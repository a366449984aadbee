"""Restore files that are frames of one recording as a stack."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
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
from sosboost.io.formats.scaling import Scaling, common_scale, in_common_units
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
        # PET stores each slice with a slope of its own, so equal values can mean unequal activity.
        rescales = [image.picture.series_of_stacks[index].rescale for image in images]
        _, scalings = common_scale(stacks[0].dtype, rescales)
        results = restore(
            np.concatenate(in_common_units(stacks, scalings)),
            method,
            **images[0].levels(index),
            on_step=partial(_add_step, images, index, each, scalings, meter),
            missing=_joined([image.missing[index] for image in images], stacks[0].shape),
            own=range(wanted[0] * each, (wanted[-1] + 1) * each),
        )
        with meter.watching(stacks[0].shape[1:]):
            for restored in results:
                checkpoint()
                file, frame = divmod(restored.frame, each)
                if file in wanted:
                    result = _in_own_units(restored.image, scalings, file)
                    images[file].take(index, frame, stacks[file], replace(restored, image=result))
                    meter.deliver(restored.area)


def _in_own_units(values: np.ndarray, scalings: list[Scaling], file: int) -> np.ndarray:
    return (values - scalings[file].intercept) / scalings[file].slope if scalings else values


def _add_step(
    images: list[Image], index: int, each: int, scalings: list[Scaling], meter: Meter, step: Iterate
) -> None:
    checkpoint()
    meter.step(step)
    with listening(None):  # Measuring is no part of the next step.
        file, frame = divmod(step.frame, each)
        own = replace(step, image=lambda: _in_own_units(step.image(), scalings, file))
        images[file].add_step(index, frame, own)


def _joined(masks: list[Stack | None], shape: tuple[int, ...]) -> np.ndarray | None:
    if all(mask is None for mask in masks):
        return None
    return np.concatenate([np.broadcast_to(False if m is None else m, shape) for m in masks])
