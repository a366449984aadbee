"""The noise of `--add-noise`. A pixel gets the same noise however and whenever it is read."""

from copy import deepcopy

import numpy as np

from sosboost.compute.frames import Frames, Stack
from sosboost.compute.windows import Window, cells_in, is_wide
from sosboost.noise.add import add_noise, add_noise_from, float_type_for, generator_for

_CELL = 512


def with_noise(stack: Stack, sigma: float, seed: int, name: str, is_large: bool) -> Stack:
    """A picture that `is_large` is on disk under any limit of pixels, and has its own way."""
    if not isinstance(stack, Frames):
        return add_noise(stack, sigma, seed, name)
    return (_by_cells if is_large else _as_in_memory)(stack, sigma, seed, name)


def _by_cells(stack: Frames, sigma: float, seed: int, name: str) -> Frames:
    _, height, width, channels = stack.shape
    cell = (_CELL, _CELL) if is_wide(height, width) else (height, width)
    dtype = float_type_for(stack.dtype)

    def read(index: int, window: Window) -> np.ndarray:
        noisy = stack[index, *window].astype(dtype)
        for row, column, inner, outer in cells_in(window, cell):
            place = f"\0{row},{column}" if row or column else ""
            clean = np.zeros((1, *cell, channels), dtype)
            clean[0, *inner] = noisy[outer]
            noisy[outer] = add_noise(clean, sigma, seed, f"{name}\0frame {index}{place}")[0, *inner]
        return noisy

    return Frames(stack.shape, dtype, read)


def _as_in_memory(stack: Frames, sigma: float, seed: int, name: str) -> Frames:
    """One generator serves all frames in turn, so its state at the start of each is kept."""
    random, starts = generator_for(seed, name), []
    for _ in range(len(stack)):
        starts.append(deepcopy(random))
        random.standard_normal(stack.shape[1:])

    def read(index: int, window: Window) -> np.ndarray:
        return add_noise_from(deepcopy(starts[index]), stack[index][None], sigma)[0, *window]

    return Frames(stack.shape, float_type_for(stack.dtype), read)
