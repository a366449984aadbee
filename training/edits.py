"""What happens to a picture after the sensor. An edit acts alike on reference and noisy twin.

Pictures are (side, side, C), from 0 to 255.
"""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import Image
from scipy import ndimage

from training import noises, scenes
from training.draws import Random, log_uniform, pick
from training.noises import Pair, blur, eight_bit

Edit = Callable[[NDArray], NDArray]


def tone_curve(random: Random) -> Edit:
    """Lifted or deepened shadows, and rolled-off highlights."""
    knots = np.cumsum([0, *np.exp(random.normal(0, 0.45, 5))])
    table = ndimage.gaussian_filter1d(np.interp(np.arange(256), np.linspace(0, 255, 6), knots), 8)
    table = 255 * (table - table[0]) / np.ptp(table)
    return lambda image: np.interp(image, np.arange(256), table)


def burnt(random: Random) -> Edit:
    """Pushed until highlights clip, at once or through a shoulder."""
    gain, knee = log_uniform(random, 1.15, 2.5), log_uniform(random, 1, 30)
    return lambda image: 255 - knee * np.logaddexp(0, (255 - gain * image) / knee)


def sharpened(random: Random) -> Edit:
    """An unsharp mask: narrow for sharpness, or wide for local contrast."""
    width = log_uniform(random, 0.7, 8)
    amount = random.uniform(0.3, 1.6) / max(width / 2, 1)
    return lambda image: image + amount * (image - blur(image, width))


def saturated(random: Random) -> Edit:
    factor = log_uniform(random, 0.15, 1.8)
    return lambda image: factor * image + (1 - factor) * noises.gray(image)


def toned(random: Random) -> Edit:
    """Black and white, shown through a tint."""
    powers = np.exp(random.normal(0, random.choice([0.03, 0.3]), 3))
    gains = random.uniform(random.choice([0.5, 1]), 1, 3)
    return lambda image: 255 * gains * (noises.gray(image).clip(0) / 255) ** powers


def straightened(random: Random) -> Edit:
    """Turned by a few degrees, which leaves the noise weaker between the pixels than on them."""
    angle, way = random.uniform(-8, 8), random.choice([Image.BILINEAR, Image.BICUBIC])

    def turn(image: NDArray) -> NDArray:
        padded = np.pad(image, ((16, 16), (16, 16), (0, 0)), "reflect").astype(np.float32)
        planes = (Image.fromarray(plane).rotate(angle, way) for plane in padded.transpose(2, 0, 1))
        return np.dstack(list(planes))[16:-16, 16:-16]

    return turn


_EDITS = {tone_curve: 5, burnt: 5, sharpened: 5, saturated: 2, toned: 3, straightened: 2}


def edited(pair: Pair, random: Random) -> tuple[Pair, list[str]]:
    """After one or two edits, and their names."""
    colour, names = pair[1].shape[2] == 3, []
    for _ in range(random.choice([1, 1, 2])):
        kind = pick(random, {k: n for k, n in _EDITS.items() if colour or k is not toned})
        edit = kind(random)
        reference, noisy = (edit(image.astype(float)) for image in pair)
        pair, names = (reference.clip(0, 255), eight_bit(noisy)), [*names, kind.__name__]
    return pair, names


def pasted(pair: Pair, photos: list[Path], random: Random) -> tuple[Pair, NDArray[np.bool_]]:
    """The pair with a calmer picture beside it, around it or on it; and where that lies."""
    side, _, channels = pair[1].shape
    calm = _calm_place(side, random)
    subject = pick(random, {"ramp": 5, "text": 4, "shapes": 1, "photo": 5, "blurred": 2})
    if subject == "ramp":
        ends = random.uniform(random.choice([0, 225]), 255) - random.uniform(0, 25, 3)
        slope = random.normal(0, log_uniform(random, 2, 40), 2) * [1, random.integers(2)]
        other = ends + np.tensordot(slope, np.indices((side, side)) / side, 1)[..., None]
    elif subject in ("photo", "blurred"):
        other = scenes.photo(photos, side, random, (0.5, 2))
        other = blur(other, random.uniform(2, 6)) if subject == "blurred" else other
    else:
        other = getattr(scenes, subject)(side, random)
    other = (other if channels == 3 else noises.gray(other)).clip(0, 255)
    level = np.std(pair[1] - pair[0]) * log_uniform(random, 0.05, 0.35)
    noisy = other + level * (random.random() < 0.3) * random.normal(size=other.shape)
    mask = calm[..., None]
    return (np.where(mask, other, pair[0]), eight_bit(np.where(mask, noisy, pair[1]))), calm


def _calm_place(side: int, random: Random) -> NDArray[np.bool_]:
    rows, columns = np.indices((side, side)) / side
    layout = pick(random, {"beside": 4, "around": 4, "on": 1, "skyline": 1})
    if layout == "beside":
        calm = rows < random.uniform(0.1, 0.7)
    elif layout == "skyline":
        calm = rows < 0.1 + 0.5 * scenes.smooth_field(side, random)
    else:
        height, width = random.uniform(0.4, 0.85, 2) * (1 if layout == "around" else 0.7)
        down, across = rows - random.uniform(0, 1 - height), columns - random.uniform(0, 1 - width)
        inside = (down > 0) & (down < height) & (across > 0) & (across < width)
        calm = inside ^ (layout == "around")
    return np.rot90(calm, random.integers(4))
