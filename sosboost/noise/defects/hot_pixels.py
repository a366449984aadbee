"""Find hot and dead pixels.

One stands far out from its neighbours and leaves them untouched. A star or a punctum is blurred by
the optics, and lifts them too (van Dokkum, 2001); a line continues in two of them.
"""

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from sosboost.compute.strips import strips
from sosboost.noise.add import float_type_for
from sosboost.noise.model import NoiseModel
from sosboost.noise.place import LEAST_FACTOR

# These are in sigmas. Gaussian noise passes 5.5 once in 50 million pixels, and the mean of three
# neighbours passes 1.2 once in fifty times. Only peaks twice as high are reported unasked.
_ABOVE_NEIGHBOURS, _ABOVE_GROUND, _WINGS_OF_NOISE = 3.0, 5.5, 1.2
_PLAINLY_ABOVE = 11.0
_WINGS_OF_HEIGHT = 0.08  # A star only 0.5 pixels wide already gives its neighbours 0.14.
_MANY = 50
_DISTANCE = np.hypot(*np.indices((5, 5)) - 2).ravel()
_SIDES, _RING, _OUTER = _DISTANCE == 1, (_DISTANCE > 0) & (_DISTANCE < 2), _DISTANCE >= 2


def count_hot_pixels(frame: NDArray, noise: NoiseModel) -> int:
    """How many values of `frame` (H, W, C) are hot or dead beyond doubt."""
    return sum(int(plain.sum()) for _, plain in _found(frame, noise, _PLAINLY_ABOVE / 2))


def hot_pixels_in(frame: NDArray, noise: NoiseModel, crowded: bool = False) -> NDArray[np.bool_]:
    """Where they are `crowded`, a lone peak is more likely one of them than a detail."""
    marked = np.zeros(frame.shape, bool)
    for where, _ in _found(frame, noise, _ABOVE_NEIGHBOURS, crowded):
        marked[where] = True
    return marked


def _found(
    frame: NDArray, noise: NoiseModel, gap: float, crowded: bool = False
) -> Iterator[tuple[tuple, NDArray]]:
    """In batches: their indices, and which are beyond doubt.

    Only pixels that differ from their neighbours by `gap` sigmas are looked at.
    """
    height, width, _ = frame.shape
    if min(height, width) < 3:
        return
    for channel, curve in enumerate(noise.curves):
        if curve.sigma == 0:
            continue
        quietest = float(curve.stabilising_deviation(np.linspace(*curve.extent, 9)).min())
        padded = np.pad(frame[..., channel], 2, "reflect")
        around = sliding_window_view(padded, (5, 5))
        for rows in strips(height, width):
            for sign, down, across in _candidates(padded, rows, gap * quietest):
                patches = around[down, across].reshape(-1, 25)
                with np.errstate(invalid="ignore", over="ignore"):
                    # The noise that counts is that of the ground, which a firefly far outshines.
                    ground = np.sort(patches[:, _RING])[:, 4].astype(np.float64)
                    sigmas = curve.stabilising_deviation(ground)
                    if noise.by_place:
                        factors = noise.by_place.at(
                            np.column_stack([down / height, across / width])
                        )
                        sigmas *= np.where(factors > LEAST_FACTOR, factors, np.inf)
                    scaled = sign * (patches - ground[:, None]) / sigmas[:, None]
                    hot, plain = _judged(scaled, crowded)
                # On the border a spot may lie mostly outside, and show no wings.
                hot &= plain | crowded | ((down % (height - 1) > 0) & (across % (width - 1) > 0))
                yield (down[hot], across[hot], channel), plain[hot]


def _candidates(padded: NDArray, rows: slice, gap: float) -> Iterator[tuple[int, NDArray, NDArray]]:
    """The pixels that lie `gap` above, and then below, at least three of their four neighbours."""
    with np.errstate(invalid="ignore", over="ignore"):
        strip = padded[rows.start + 1 : rows.stop + 3, 1:-1].astype(float_type_for(padded.dtype))
        pairs = (strip[:-2, 1:-1], strip[2:, 1:-1]), (strip[1:-1, :-2], strip[1:-1, 2:])
        lower_high = np.minimum(*(np.maximum(*pair) for pair in pairs))
        higher_low = np.maximum(*(np.minimum(*pair) for pair in pairs))
        above = strip[1:-1, 1:-1] - np.maximum(lower_high, higher_low) > gap
        below = np.minimum(lower_high, higher_low) - strip[1:-1, 1:-1] > gap
    for sign, marked in ((1, above), (-1, below)):
        down, across = np.divmod(np.flatnonzero(marked), marked.shape[1])
        yield sign, down + rows.start, across


def _judged(patches: NDArray, crowded: bool) -> tuple[NDArray, NDArray]:
    """For 5x5 patches in sigmas: whether the centre is hot, and whether plainly so."""
    sides, ring, outer = (np.sort(patches[:, part]) for part in (_SIDES, _RING, _OUTER))
    ground = (outer[:, 7] + outer[:, 8]) / 2
    height = patches[:, 12] - np.maximum(ground, ring[:, 4])
    roughness = np.maximum((outer[:, 12] - outer[:, 3]) / 1.7, 1)
    if len(roughness) > _MANY:  # If even the calm peaks lie on rough ground, sigma is too low.
        roughness = np.maximum(roughness, np.quantile(np.nan_to_num(roughness, nan=1), 0.25))
    tall = np.isfinite(height) & (height > _ABOVE_GROUND * roughness)
    # The brightest neighbour may be a second hot pixel, unless a line runs on beyond it.
    line_end = np.minimum(ring[:, -1], outer[:, -1]) - ground > height / 2
    alone = (patches[:, 12] - ring[:, -2] > np.maximum(_ABOVE_NEIGHBOURS, height / 2)) & ~line_end
    wings = sides[:, :-1].mean(axis=1) - ground
    hot = tall & alone & (wings < np.maximum(_WINGS_OF_HEIGHT * height, _WINGS_OF_NOISE))
    if crowded:
        hot |= np.isfinite(height) & (height > _ABOVE_GROUND) & (wings < height / 4)
    # Glints and full stops come close, but have company.
    company = np.maximum(ring[:, -1], outer[:, -1]) - ground
    return hot, hot & (height > _PLAINLY_ABOVE * roughness) & (company < np.maximum(3, height / 10))
