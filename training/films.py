"""Clean stacks (frames, side, side, 3) from 0 to 255: films with motion, and volumes."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from training import scenes
from training.draws import Random, log_uniform

_LENGTHS = (2, 3, 5, 8, 8, 12)
_ROOM = 40  # Pixels around a layer. If it moves farther, its mirror image comes into view.
_INSTANTS = 7  # In one exposure.


def _photographed(layer: NDArray, velocity: NDArray, random: Random) -> NDArray:
    """`layer`, perhaps out of focus, and smeared by its motion while the shutter is open."""
    defocus = random.choice([0, log_uniform(random, 0.5, 4)], p=[0.6, 0.4])
    layer = ndimage.gaussian_filter(layer, defocus, axes=(0, 1))
    smear = np.outer(np.linspace(-0.5, 0.5, _INSTANTS), velocity) * random.uniform(0, 0.6)
    return np.mean([np.roll(layer, at, (0, 1)) for at in np.rint(smear).astype(int)], axis=0)


def _moving(layer: NDArray, camera: NDArray, speed: float, random: Random) -> NDArray:
    """`layer` as it drifts, turns, comes nearer and bends, seen from the places `camera`."""
    count, side = len(camera), len(layer) - 2 * _ROOM

    def hills() -> NDArray:
        return scenes.smooth_field(side, random, int(random.integers(2, 6))) - 0.5

    drift = random.normal(0, speed, 2)
    layer = _photographed(layer, drift + (camera[-1] - camera[0]) / (count - 1), random)
    planes = [ndimage.spline_filter(plane, 2) for plane in layer.transpose(2, 0, 1)]
    nearness = 1 + random.choice([0, 0.6]) * hills()  # This gives parallax within the layer.
    grid, gentle = np.indices((side, side)) - side / 2, min(speed, 4)
    warp = random.normal(0, gentle * random.choice([0, 0.005]), (2, 2))
    bend = gentle * random.choice([0, 4]) * np.array([hills(), hills()])
    light, pace = random.choice([0, 0, 0.4]) * hills(), random.uniform(0.2, 0.8)
    frames = []
    for time, place in zip(np.arange(count) - count / 2, camera, strict=True):
        sway = np.sin(pace * time)
        at = grid + time * np.tensordot(warp, grid, 1) + sway * bend + len(layer) / 2
        at += (time * drift)[:, None, None] + np.multiply.outer(place, nearness)
        frame = np.dstack(
            [
                ndimage.map_coordinates(p, at, order=2, mode="mirror", prefilter=False)
                for p in planes
            ]
        )
        frame[..., :3] *= 1 + sway * light[..., None]
        frames.append(frame)
    return np.array(frames)


def film(photos: list[Path], side: int, random: Random, count: int | None = None) -> NDArray:
    """A ground, and up to two nearer layers that hide it.

    These pass a moving camera faster than the ground does, and move by themselves too.
    """
    count, wide = count or int(random.choice(_LENGTHS)), side + 2 * _ROOM
    speed = random.choice([0, log_uniform(random, 0.2, 3), log_uniform(random, 0.5, 12)])
    camera = np.outer(np.arange(count) - count / 2, random.normal(0, speed, 2))
    camera += random.normal(0, random.choice([0, min(speed, 4) / 2]), camera.shape)
    ground = scenes.photo(photos, wide, random, (0.5, 2))
    frames = _moving(ground, camera, random.choice([0, log_uniform(random, 0.1, 1)]), random)
    for _ in range(random.choice([0, 1, 1, 2])):
        outline = scenes.smooth_field(wide, random, 5) > random.uniform(0.55, 0.8)
        layer = np.dstack([scenes.photo(photos, wide, random, (0.4, 2)), outline])
        near = _moving(layer, camera * random.uniform(1, 2), log_uniform(random, 1, 16), random)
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
