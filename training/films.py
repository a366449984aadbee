"""Clean stacks (frames, side, side, 3) from 0 to 255: films with motion, and volumes."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from training import scenes
from training.draws import Random, log_uniform

_LENGTHS = (2, 3, 5, 8, 8, 12)
_ROOM = 40  # Pixels around a layer, into which it may move.


def _moving(layer: NDArray, count: int, speed: float, random: Random) -> NDArray:
    """`layer` as it drifts, shakes, turns and comes nearer."""
    side, middle = len(layer) - 2 * _ROOM, len(layer) / 2
    drift, shake = random.normal(0, speed, 2), random.choice([0, speed / 2])
    warp = random.normal(0, speed * random.choice([0, 0.004]), (2, 2))
    frames = []
    for time in np.arange(count) - count / 2:
        matrix = np.eye(2) + time * warp
        offset = middle - matrix @ np.full(2, side / 2) + time * drift + random.normal(0, shake, 2)
        planes = (
            ndimage.affine_transform(plane, matrix, offset, (side, side), order=2, mode="mirror")
            for plane in layer.transpose(2, 0, 1)
        )
        frames.append(np.dstack(list(planes)))
    return np.array(frames)


def film(photos: list[Path], side: int, random: Random) -> NDArray:
    """A ground, and up to two nearer layers that move by themselves and hide it."""
    count, wide = int(random.choice(_LENGTHS)), side + 2 * _ROOM
    speed = random.choice([0, log_uniform(random, 0.2, 3), log_uniform(random, 0.2, 3)])
    frames = _moving(scenes.photo(photos, wide, random, (0.5, 1.5)), count, speed, random)
    for _ in range(random.integers(3)):
        outline = scenes.smooth_field(wide, random, 6) > random.uniform(0.55, 0.8)
        layer = np.dstack([scenes.photo(photos, wide, random, (0.4, 1.2)), outline])
        near = _moving(layer, count, log_uniform(random, 0.5, 5), random)
        frames += near[..., 3:].clip(0, 1) * (near[..., :3] - frames)
    return frames.clip(0, 255)


def volume(_photos: list[Path], side: int, random: Random) -> NDArray:
    """Slices through tissue: blobs with soft or sharp borders, and fine mottling."""
    shape = (int(random.choice(_LENGTHS[2:])), side, side)
    spacing = random.uniform(0.4, 2)

    def field(width: float) -> NDArray:
        values = ndimage.gaussian_filter(random.normal(size=shape), (width / spacing, width, width))
        return values / values.std()

    sharpness = log_uniform(random, 1, 12)
    bodies = sum(
        random.uniform(0.2, 1) * np.tanh(sharpness * (field(width) - random.uniform(0, 1.5)))
        for width in (random.uniform(1.5, 4), random.uniform(4, 10))
    )
    bodies = bodies + random.uniform(0, 0.1) * field(random.uniform(0.8, 2))
    return (10 + 220 * (bodies - bodies.min()) / np.ptp(bodies))[..., None] * np.ones(3)
