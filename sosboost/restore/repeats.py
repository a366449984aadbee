"""Whether what was removed repeats from frame to frame. Noise does not, and a scene does."""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

_BLUR = 1.5  # In pixels. A scene is strong at this scale, and a sensor's pattern is weak.
_MOST_SIDE, _MOST_FRAMES = 256, 12


def middle_of(length: int, most: int) -> slice:
    return slice(max(length - most, 0) // 2, (length + most) // 2)


def repeated_share(noisy: NDArray, estimate: NDArray, shifts: NDArray | None = None) -> float:
    """The correlation of what was removed from neighbouring frames (count, H, W), once blurred.

    `shifts` (count - 1, 2) say by how many whole pixels the scene moves from each to the next.
    """
    from scipy.ndimage import gaussian_filter

    count, height, width = noisy.shape
    frames = range(count)[middle_of(count, _MOST_FRAMES)]
    window = middle_of(height, _MOST_SIDE), middle_of(width, _MOST_SIDE)
    blurred = {
        at: gaussian_filter(noisy[at, *window] - estimate[at, *window], _BLUR) for at in frames
    }
    product = power = 0.0
    for at, after in pairwise(frames):
        shift = (0, 0) if shifts is None else shifts[at]
        first, second = (one - one.mean() for one in _overlap(blurred[at], blurred[after], shift))
        product += float((first * second).sum(dtype=np.float64))
        power += float((first**2 + second**2).sum(dtype=np.float64)) / 2
    return product / power if power else 0.0


def _overlap(first: NDArray, second: NDArray, shift: NDArray | tuple[int, int]) -> list[NDArray]:
    """The parts of two planes that show the same place, if the second has moved by `shift`."""
    down, across = np.clip(shift, -(np.array(first.shape) // 2), np.array(first.shape) // 2)
    height, width = first.shape[0] - abs(down), first.shape[1] - abs(across)
    return [
        plane[max(sign * down, 0) :, max(sign * across, 0) :][:height, :width]
        for plane, sign in ((first, -1), (second, 1))
    ]
