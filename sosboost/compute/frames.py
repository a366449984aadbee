"""Stacks that stay on disk, and of which only the parts in use are in memory."""

import math
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import accumulate
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

from sosboost.compute.windows import WHOLE, Window, bounded, is_wide, sample_lines, size_of

Stack: TypeAlias = Any
"""(frames, height, width, samples), as an array or as `Frames`."""

Reader = Callable[[int, Window], NDArray]
"""Gives a window of a frame. The window's starts and stops are numbers within the frame."""

_SAMPLED = 1 << 22  # Samples.
_SAMPLED_STACKS = 8
_LARGEST_BAND = 1 << 24  # Pixels.
_SHELVED_FROM = 1 << 26  # Bytes.


class Frames:
    """Reads like an array by `[frames]`, by `[frames, rows, columns]` or by `[..., samples]`."""

    ndim = 4

    def __init__(self, shape: Sequence[int], dtype: DTypeLike, read: Reader):
        self.shape, self.dtype, self._read = tuple(shape), np.dtype(dtype), read
        self.size, self.itemsize = math.prod(shape), self.dtype.itemsize

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[NDArray]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, key: Any) -> Stack:
        if isinstance(key, tuple) and key[0] is Ellipsis:
            return mapped(lambda frame: frame[key], self)
        which, rows, columns = key if isinstance(key, tuple) else (key, *WHOLE)
        chosen, window = range(len(self))[which], bounded((rows, columns), *self.shape[1:3])
        if isinstance(chosen, int):
            return self._read(chosen, window)
        if len(chosen) == 1:  # One large frame needs no second copy.
            return self._read(chosen[0], window)[None]
        size = size_of(window, *self.shape[1:3])
        frames = np.empty((len(chosen), *size, self.shape[3]), self.dtype)
        for at, index in enumerate(chosen):
            frames[at] = self._read(index, window)
        return frames

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray:
        return np.asarray(self[:], dtype)


def mapped(function: Callable[..., NDArray], *stacks: Stack) -> Stack:
    """`function` of each pixel's samples: at once for arrays, and else when a frame is read."""
    if not any(isinstance(stack, Frames) for stack in stacks):
        return function(*stacks)
    probe = function(*(np.zeros((1, 1, stack.shape[3]), stack.dtype) for stack in stacks))
    shape = (*stacks[0].shape[:3], probe.shape[-1])
    return Frames(
        shape, probe.dtype, lambda at, window: function(*(one[at, *window] for one in stacks))
    )


def sample_of(stack: Stack) -> range:
    """All frames of an array, or a few evenly spread ones of a stack on disk."""
    if not isinstance(stack, Frames):
        return range(len(stack))
    stride = math.ceil(len(stack) / max(_SAMPLED * len(stack) // stack.size, 2))
    return range(stride // 2, len(stack), stride)


def sampled(stack: Stack) -> NDArray:
    """An array as it is, or enough of a stack on disk to judge its values by."""
    return miniature(stack, sample_of(stack)) if isinstance(stack, Frames) else stack


def miniature(stack: Stack, frames: range, window: Window = WHOLE) -> NDArray:
    """A `window` of some frames. A wide plane gives only patches of it, joined in their order."""
    chosen = slice(frames.start, frames.stop, frames.step)
    if not is_wide(*stack.shape[1:3]):
        return stack[chosen, *window]
    rows, columns = bounded(window, *stack.shape[1:3])
    down, across = sample_lines(*size_of(window, *stack.shape[1:3]))

    def band(run: range) -> NDArray:
        own = slice(rows.start + run.start, rows.start + run.stop)
        if len(run) * (columns.stop - columns.start) <= _LARGEST_BAND:
            # A file in strips decodes whole rows anyway, so all their patches are read at once.
            return stack[chosen, own, columns][:, :, np.concatenate(across)]
        parts = (slice(columns.start + one.start, columns.start + one.stop) for one in across)
        return np.concatenate([stack[chosen, own, part] for part in parts], axis=2)

    return np.concatenate(list(map(band, down)), axis=1)


def samples_of(stacks: Sequence[Stack]) -> list[NDArray]:
    """Arrays as they are, or a few frames each of the first few stacks on disk."""
    return list(map(sampled, stacks[:_SAMPLED_STACKS] if isinstance(stacks[0], Frames) else stacks))


def stored_in(file: BinaryIO, offset: int, shape: Sequence[int], dtype: np.dtype) -> Frames:
    """Frames that follow each other in `file`. They are read in native byte order."""

    def read(index: int, window: Window) -> NDArray:
        pixels = np.empty((*size_of(window, *shape[1:3]), shape[3]), dtype)
        for start, run in _runs_of(pixels, shape, index, window):
            file.seek(offset + start)
            if file.readinto(run) < len(run):  # type: ignore[attr-defined]
                raise ValueError("it ends too early")
        return pixels.astype(dtype.newbyteorder("="), copy=False)

    return Frames(shape, dtype.newbyteorder("="), read)


def _runs_of(
    pixels: NDArray, shape: Sequence[int], index: int, window: Window
) -> Iterator[tuple[int, NDArray]]:
    """The bytes of a window's `pixels` in runs, each with its offset in a raw stack of `shape`."""
    _, height, width, samples = shape
    pixel = samples * pixels.itemsize
    start = ((index * height + window[0].start) * width + window[1].start) * pixel
    runs = pixels.reshape(1 if pixels.shape[1] == width else len(pixels), -1).view(np.uint8)
    return ((start + row * width * pixel, run) for row, run in enumerate(runs))


class Scratch:
    """Room for stacks in a nameless file, which goes with the process however that ends."""

    def __init__(self, folder: Path | None = None) -> None:
        self.file: BinaryIO = tempfile.TemporaryFile(dir=folder, prefix=".sosboost-")  # noqa: SIM115
        self.size = 0
        weakref.finalize(self, self.file.close)


class Spool(Frames):
    """Frames in a `Scratch` file, which are set by `[frame, rows, columns]` in any order."""

    def __init__(self, scratch: Scratch, shape: Sequence[int], dtype: np.dtype) -> None:
        super().__init__(shape, dtype, stored_in(scratch.file, scratch.size, shape, dtype)._read)
        self._scratch, self._offset = scratch, scratch.size
        scratch.size += self.size * self.itemsize

    def __setitem__(self, key: tuple[int, slice, slice], pixels: NDArray) -> None:
        data, window = np.ascontiguousarray(pixels, self.dtype), bounded(key[1:], *self.shape[1:3])
        for start, run in _runs_of(data, self.shape, key[0], window):
            self._scratch.file.seek(self._offset + start)
            self._scratch.file.write(run.data)


class Shelf:
    """Pieces of a file that wait for their turn: in memory, or in a nameless file once many."""

    def __init__(self, pieces: Iterable[bytes | memoryview] = ()) -> None:
        self._file = tempfile.SpooledTemporaryFile(_SHELVED_FROM, prefix=".sosboost-")  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self.sizes = [self._file.write(piece) for piece in pieces]
        self._starts = list(accumulate(self.sizes, initial=0))

    def __getitem__(self, index: int) -> bytes:
        self._file.seek(self._starts[index])
        return self._file.read(self.sizes[index])

    def __iter__(self) -> Iterator[bytes]:
        return (self[index] for index in range(len(self.sizes)))
