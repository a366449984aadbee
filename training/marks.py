"""Small coloured marks, such as lips, berries and lettering, of which photos have too few."""

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw
from scipy import ndimage

from training.draws import Random, log_uniform
from training.noises import Pair
from training.scenes import LUMA

_FINER = 4


def with_coloured_marks(pair: Pair, random: Random) -> Pair:
    """The same strokes and dots in both pictures. Most differ from the ground in colour alone."""
    reference, noisy = pair
    side, sigma = len(noisy), float(np.std(noisy - reference))
    change = np.zeros(reference.shape)
    for _ in range(int(side**2 * log_uniform(random, 1.5e-4, 8e-4))):
        colour = random.normal(size=3)
        colour -= (colour @ LUMA) * random.choice([1, random.uniform(0.5, 1)])
        colour *= sigma * log_uniform(random, 1.2, 6) / np.abs(colour).max()
        shape = _mark(random)
        top, left = random.integers(0, side - len(shape) + 1, 2)
        change[top : top + len(shape), left : left + len(shape)] += shape[..., None] * colour
    # A mark keeps to what the picture can show, so that its noise is not cut off.
    low, high = np.minimum(reference, noisy), np.maximum(reference, noisy)
    change = np.clip(change, np.minimum(low.min() - low, 0), np.maximum(high.max() - high, 0))
    if noisy.dtype.kind != "f":
        change = np.trunc(change)
    return reference + change, (noisy + change).astype(noisy.dtype)


def _mark(random: Random, side: int = 32) -> NDArray:
    canvas = Image.new("L", (side * _FINER,) * 2)
    pen, middle = ImageDraw.Draw(canvas), np.full(2, side * _FINER / 2)
    if random.random() < 0.6:
        angle = random.choice([0, np.pi / 2, random.uniform(0, np.pi), random.uniform(0, np.pi)])
        half = _FINER * random.uniform(4, 14) * np.array([np.cos(angle), np.sin(angle)])
        pen.line([*(middle - half), *(middle + half)], 255, int(_FINER * random.uniform(1.8, 5)))
    else:
        radii = _FINER * random.uniform(2.2, 6) * random.uniform(0.8, 1.25, 2)
        pen.ellipse([*(middle - radii), *(middle + radii)], 255)
    return ndimage.gaussian_filter(np.asarray(canvas.reduce(_FINER)) / 255, random.uniform(0, 1))
