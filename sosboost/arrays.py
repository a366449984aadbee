"""From a caller's NumPy or Dask array to stacks of frames, and back to an array like it."""

import sys
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from sosboost.amount import Amount
from sosboost.blocks.run import Running
from sosboost.blocks.stack import NoisyStack
from sosboost.boosting.method import HIGHEST_LEVEL, Method, require_number, strength_warnings
from sosboost.boosting.recipe import check_method
from sosboost.channels.grouping import groups_among
from sosboost.channels.run import restore_channels
from sosboost.compute import threads
from sosboost.compute.casting import Rounding, cast, holds, is_no_data, keep_off
from sosboost.compute.frames import sampled
from sosboost.compute.scale import infer_range
from sosboost.errors import UsageError
from sosboost.noise.add import float_type_for
from sosboost.noise.model import NoiseModel
from sosboost.notes import Kind, Note, warn_of
from sosboost.restore.holes import with_holes
from sosboost.restore.results import Iterate, Receiver, Restored

Sigma = float | str | NoiseModel | None
StepCallback = Callable[[int, NDArray], object]


class Pixels(NamedTuple):
    """How the caller's array is to be read, and the result returned."""

    channel_axis: int | None
    data_range: float | None
    no_data: float | None
    dtype: DTypeLike | None


def noise_of_array(image: ArrayLike, channel_axis: int | None, no_data: float | None) -> NoiseModel:
    array = _as_array(image, may_be_lazy=True)
    channel_axis = _channel_axis(array, channel_axis)
    frames = _frames(_checked(array, channel_axis), channel_axis)
    [colours, *others] = _channel_groups(frames)
    if others:
        raise UsageError(f"estimate {frames.shape[3]} channels one at a time; only three make RGB")
    stack = NoisyStack(frames[..., colours])
    if _is_lazy(frames):
        from sosboost.blocks.lazy import Reading

        stack = Reading(no_data and _number(no_data), None).sampled(stack)
    else:
        stack = stack._replace(missing=_missing(stack.pixels, no_data))
    model = stack.estimate()
    return replace(model, data_range=_range_of_type(frames))


def _missing(frames: NDArray, no_data: float | None) -> NDArray[np.bool_] | None:
    return None if no_data is None else is_no_data(frames, [_number(no_data)])


def _number(no_data: float) -> float:
    if isinstance(no_data, bool) or not isinstance(no_data, Real):
        raise UsageError(f"no_data must be a number, not {no_data!r}")
    return float(no_data)


def _result_type(array: NDArray, pixels: Pixels) -> np.dtype:
    try:
        dtype = float_type_for(array.dtype) if pixels.dtype is None else np.dtype(pixels.dtype)
    except TypeError:
        raise UsageError(f"dtype {pixels.dtype!r} is no NumPy type") from None
    if dtype.kind not in "iuf":
        raise UsageError(
            f"dtype must hold real numbers, as float32, uint16 or uint8 do, not {dtype}"
        )
    if pixels.no_data is not None and not holds(dtype, _number(pixels.no_data)):
        raise UsageError(f"dtype {dtype} cannot hold the no_data value {pixels.no_data:g}")
    return dtype


def _as_asked(
    exact: NDArray, dtype: np.dtype, missing: NDArray | None, no_data: float | None
) -> tuple[NDArray, list[Note]]:
    """The result in its type, with its missing pixels restored; and warnings on what that cost."""
    if missing is not None:
        exact[missing] = no_data
    try:
        stored = exact if dtype == exact.dtype else cast(exact, dtype)
    except ValueError as error:
        raise UsageError(str(error)) from None
    if missing is not None and no_data is not None:
        keep_off(stored, exact, no_data)
        stored[missing] = no_data
    rounding = Rounding()
    rounding.add(exact, stored)
    if not rounding.shifts_the_mean:
        return stored, []
    return stored, [Note(Kind.MEAN_SHIFTED, (str(dtype), rounding.mean_shift))]


def _is_lazy(image: object) -> bool:
    dask = sys.modules.get("dask.array")  # Whoever has such an array has imported it.
    return dask is not None and isinstance(image, dask.Array)


def _as_array(image: Any, may_be_lazy: bool = False) -> Any:
    """With NaN for masked pixels."""
    if _is_lazy(image) and may_be_lazy:
        from sosboost.blocks.lazy import plain

        return plain(image)
    image = image.compute() if _is_lazy(image) else image
    if isinstance(image, np.ma.MaskedArray) and np.ma.is_masked(image):
        return np.where(np.ma.getmaskarray(image), np.nan, np.asarray(image))
    return np.asarray(image)


def _channel_axis(array: NDArray, given: int | None) -> int | None:
    """A last axis of one is the channel of a gray picture, and not a picture one pixel wide."""
    return -1 if given is None and array.ndim > 2 and array.shape[-1] == 1 else given


def _checked(array: NDArray, channel_axis: int | None) -> NDArray:
    if array.dtype.kind not in "biuf":
        raise UsageError(f"an image must hold real numbers, not {array.dtype}")
    if array.ndim < (2 if channel_axis is None else 3) or array.size == 0:
        raise UsageError(f"an image needs rows and columns, but its shape is {array.shape}")
    if channel_axis is not None and not -array.ndim <= channel_axis < array.ndim:
        raise UsageError(f"channel_axis {channel_axis} is not an axis of shape {array.shape}")
    if channel_axis is None and array.ndim == 3 and 3 <= array.shape[2] <= 4 < array.shape[1]:
        warn_of([Note(Kind.LOOKS_LIKE_COLOUR)], stacklevel=4)
    return array


def _channels_last(array: NDArray, channel_axis: int | None) -> NDArray:
    return array[..., None] if channel_axis is None else np.moveaxis(array, channel_axis, -1)


def _frames(array: NDArray, channel_axis: int | None) -> NDArray:
    view = _channels_last(array, channel_axis)
    return view.reshape(-1, *view.shape[-3:])


def _range_of_type(frames: NDArray) -> float | None:
    return None if frames.dtype.kind == "f" else infer_range([np.empty(0, frames.dtype)])


def _channel_groups(frames: NDArray) -> list[slice]:
    """The channels that are denoised together. Alpha is in none of them."""
    count = frames.shape[3]
    if count in (2, 4) and _is_alpha(_values(frames[..., -1:], None)[..., 0]):
        count -= 1
    return [slice(0, 3)] if count == 3 else [slice(c, c + 1) for c in range(count)]


def _is_alpha(plane: NDArray) -> bool:
    """Whether nearly all of it is opaque or clear, which no measured channel is."""
    white = plane.max()
    whites = (
        (1, 255, 65535) if plane.dtype.kind in "fb" else (255, 65535, np.iinfo(plane.dtype).max)
    )
    opaque = np.mean(plane == white) if float(white) in whites else 0
    return bool(
        opaque == 1
        or (opaque > 0.1 and opaque + np.mean(plane == 0) > 0.9 and _is_solid(plane == white))
    )


def _is_solid(mask: NDArray) -> bool:
    """Whether `mask` marks areas, and not scattered pixels such as single photons."""
    return bool((mask[..., 1:] & mask[..., :-1]).sum() > 0.8 * mask.sum())


def _noise_source(
    sigma: Sigma, frames: NDArray, groups: list[slice], pixels: Pixels
) -> float | NoiseModel | None:
    type_range = _range_of_type(frames)
    if isinstance(sigma, NoiseModel):
        channels = groups[-1].stop
        if channels != sigma.channels:
            raise UsageError(
                f"the noise model is for {sigma.channels} channel{'s' * (sigma.channels > 1)}, "
                f"but the image has {channels}"
            )
        return sigma.in_units_of(_values(frames[..., groups[0]], pixels.no_data), type_range)
    if sigma is None or (isinstance(sigma, str) and sigma == "auto"):
        return None
    try:
        is_share = isinstance(sigma, str) and sigma.endswith("%")
        amount = Amount(float(str(sigma)[:-1] if is_share else sigma), is_share)
    except (TypeError, ValueError):
        raise UsageError(f"sigma must be a number, a percentage or 'auto', not {sigma!r}") from None
    require_number("sigma", amount.value, at_most=HIGHEST_LEVEL)
    if amount.value < 0:
        raise UsageError(f"sigma must not be negative, but is {sigma}")
    if not amount.percent:
        return amount.value
    span = pixels.data_range or (pixels.no_data is None and type_range)
    return amount.of(span or infer_range([_values(frames, pixels.no_data)]))


def _values(frames: NDArray, no_data: float | None) -> NDArray:
    """The frames to judge the values by. Of a large Dask array, they are a sample."""
    if _is_lazy(frames):
        from sosboost.blocks.lazy import as_frames

        frames = sampled(as_frames(frames))
    return with_holes(frames, _missing(frames, no_data))


def restore_array(
    image: ArrayLike,
    sigma: Sigma,
    method: Method,
    pixels: Pixels,
    jobs: int | None,
    callback: StepCallback | None,
) -> NDArray:
    array = _as_array(image, may_be_lazy=not callback)
    channel_axis = _channel_axis(array, pixels.channel_axis)
    array = _checked(array, channel_axis)
    for name, value in (("data_range", pixels.data_range), ("jobs", jobs)):
        if value is not None:
            require_number(name, value, above=0, at_most=HIGHEST_LEVEL)
    check_method(method)
    frames, shape = _frames(array, channel_axis), _channels_last(array, channel_axis).shape
    pixels, groups = pixels._replace(dtype=_result_type(array, pixels)), _channel_groups(frames)
    noise = _noise_source(sigma, frames, groups, pixels)
    stacks = [
        NoisyStack(frames[..., group], noise, pixels.data_range, grid=shape[:-3])
        for group in groups
    ]
    notes = strength_warnings(method.boosting.strength)
    if _is_lazy(array):
        out = _lazily(frames, stacks, method, pixels, jobs)
    else:
        with threads.budget(jobs):
            out, found = _at_once(frames, groups, stacks, method, pixels, callback)
        notes += found
    warn_of(notes, stacklevel=3)
    out = out.reshape(shape)
    out = out[..., 0] if channel_axis is None else np.moveaxis(out, -1, channel_axis)
    return out.rechunk(array.chunks) if _is_lazy(array) else out  # type: ignore[attr-defined]


def _lazily(
    frames: Any, stacks: list[NoisyStack], method: Method, pixels: Pixels, jobs: int | None
) -> Any:
    from sosboost.blocks.lazy import Reading
    from sosboost.channels.lazy import restore_channels_lazily

    parts = restore_channels_lazily(stacks, method, Reading(pixels.no_data, jobs))
    alpha = frames[..., sum(stack.shape[3] for stack in stacks) :].astype(parts[0].dtype)
    parts = [part.rechunk((*frames.chunks[:3], -1)) for part in [*parts, alpha] if part.shape[3]]
    exact: Any = np.concatenate(parts, 3)
    exact = exact.rechunk(frames.chunks)
    finish = partial(_finished_chunk, np.dtype(pixels.dtype), pixels.no_data)
    return exact.map_blocks(finish, frames, meta=np.empty((0,) * 4, pixels.dtype))


def _finished_chunk(
    dtype: np.dtype, no_data: float | None, exact: NDArray, original: NDArray
) -> NDArray:
    stored, notes = _as_asked(exact.copy(), dtype, _missing(original, no_data), no_data)
    warn_of(notes)
    return stored


def _at_once(
    frames: NDArray,
    groups: list[slice],
    stacks: list[NoisyStack],
    method: Method,
    pixels: Pixels,
    callback: StepCallback | None,
) -> tuple[NDArray, list[Note]]:
    """The result, and the notes on it."""
    missing = _missing(frames, pixels.no_data)
    if missing is not None:
        pairs = zip(stacks, groups, strict=True)
        stacks = [stack._replace(missing=missing[..., group]) for stack, group in pairs]
    out = np.empty(frames.shape, float_type_for(frames.dtype))
    out[..., groups[-1].stop :] = frames[..., groups[-1].stop :]
    notes: dict[Note, None] = {}

    def receiver_for(group: slice) -> Receiver:
        steps = _StepsInOrder(callback) if callback else None

        def take(one: Restored) -> None:
            out[one.frame, *one.area.window, group] = one.image
            notes.update(dict.fromkeys(one.facts.notes))
            if steps:
                steps.finish(one.frame)

        return Receiver(take, steps.add if steps else None)

    together = groups_among(dict(enumerate(stacks)), method)
    receivers = list(map(receiver_for, groups))
    restore_channels(stacks, together, method, receivers, Running(whole_frames=bool(callback)))
    out, cast_notes = _as_asked(out, np.dtype(pixels.dtype), missing, pixels.no_data)
    return out, [*notes, *cast_notes]


class _StepsInOrder:
    """Neighbours take each step together, but a callback gets one frame after another."""

    def __init__(self, callback: StepCallback) -> None:
        self._callback, self._current = callback, 0
        self._waiting: defaultdict[int, list[tuple[int, NDArray]]] = defaultdict(list)
        self._finished: set[int] = set()

    def add(self, step: Iterate) -> None:
        image = step.image()
        self._waiting[step.frame].append(
            (step.number, image if image.shape[2] == 3 else image[..., 0])
        )
        self._pass_on()

    def finish(self, frame: int) -> None:
        self._finished.add(frame)
        while self._current in self._finished:
            self._current += 1
            self._pass_on()

    def _pass_on(self) -> None:
        for number, image in self._waiting.pop(self._current, ()):
            self._callback(number, image)
