"""What befalls a picture of few colours in place of noise: specks on a scan, and dither."""

import numpy as np
from numpy.typing import NDArray

from sosboost.compute.scale import sample_blocks

_SIDE, _MOST_BLOCKS = 8, 256
_LARGEST_SPECK = 6  # In pixels.
_MOST_SPECKLED = 0.2  # Of the ink. With more, the small pieces are the picture, as in a halftone.
_MOST_COLOURS, _MOST_GRAYS = 256, 32
_LEAST_DITHERED = 0.3  # Of the blocks.
_SIGMA_OF_STEPS = 1.1  # Over the deviation of white noise that gives the same steps.


def specks_in(plane: NDArray) -> tuple[NDArray[np.bool_], int] | None:
    """The tiny pieces of either level in a `plane` of two levels, and how many there are."""
    if min(plane.shape) < _SIDE or len(np.unique(plane[:: -(-len(plane) // 16)])) > 2:
        return None
    is_high = plane == plane.max()
    if is_high.all() or not (is_high | (plane == plane.min())).all():
        return None
    from scipy import ndimage

    ink = is_high if is_high.mean() < 0.5 else ~is_high
    outline = np.count_nonzero(np.diff(ink, axis=0)) + np.count_nonzero(np.diff(ink, axis=1))
    stroke = 2 * ink.sum() / outline
    # A full stop is wider than a stroke, so small print keeps its stops.
    largest = np.clip((1.3 * stroke) ** 2 - 1, 1, _LARGEST_SPECK)
    specks, count = np.zeros(plane.shape, bool), 0
    for level in (ink, ~ink):
        pieces, _ = ndimage.label(level, np.ones((3, 3)))
        is_speck = np.bincount(pieces.ravel()) <= largest
        is_speck[0] = False
        specks |= is_speck[pieces]
        count += int(is_speck.sum())
    is_speckled = count and specks.sum() < _MOST_SPECKLED * ink.sum()
    return (specks, count) if is_speckled else None


def remove_specks(plane: NDArray) -> None:
    if found := specks_in(plane):
        specks, low, high = found[0], plane.min(), plane.max()
        plane[specks] = np.where(plane[specks] == low, high, low)


def dither_sigma(frame: NDArray) -> float:
    """The sigma that smooths the dither of `frame` (H, W, C), or 0 if it has none.

    Dither makes neighbours differ more than pixels two apart do. No scene and no noise does that.
    """
    if min(frame.shape[:2]) < _SIDE:
        return 0.0
    blocks = sample_blocks(frame[None], _SIDE, _MOST_BLOCKS)
    near, far = (
        np.mean((blocks[..., gap:, :] - blocks[..., :-gap, :]) ** 2, axis=(1, 2, 3))
        + np.mean((blocks[..., gap:] - blocks[..., :-gap]) ** 2, axis=(1, 2, 3))
        for gap in (1, 2)
    )
    is_dithered = near > 1.1 * far
    if not len(blocks) or is_dithered.mean() < _LEAST_DITHERED:
        return 0.0
    colours = np.unique(blocks.transpose(0, 2, 3, 1).reshape(-1, frame.shape[2]), axis=0)
    if len(colours) > (_MOST_COLOURS if frame.shape[2] == 3 else _MOST_GRAYS):
        return 0.0
    return _SIGMA_OF_STEPS * float(np.sqrt(np.median(near[is_dithered]) / 4))
