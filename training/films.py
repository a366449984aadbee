"""Clean stacks (frames, side, side, 3) from 0 to 255: films with motion, and volumes."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from training import scenes
from training.draws import Random, log_uniform, pick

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


def tissue(photos: list[Path], side: int, random: Random) -> NDArray:
    """(frames, side, side, 1): a still scene with a mean of 1, in which some cells light up."""
    count, places = int(random.choice((*_LENGTHS[1:], 12, 12))), np.indices((side, side))
    if random.random() < 0.5:
        is_photo = random.random() < 0.4
        ground = (
            scenes.photo(photos, side, random, (0.5, 2)) if is_photo else scenes.cells(side, random)
        )
        ground = ground.mean(axis=2) + log_uniform(random, 10, 300)
    else:
        ground = 1 + random.uniform(0, 1) * scenes.smooth_field(side, random, 12)
    frames, radius = np.repeat(ground[None], count, axis=0), log_uniform(random, 2, 9)
    contrast, active = random.uniform(-0.6, 1), random.choice([0, random.uniform(0.1, 0.6)])
    for _ in range(int(random.choice([0.03, random.uniform(0.03, 0.25)]) * (side / radius) ** 2)):
        centre, radii = random.uniform(0, side, (2, 1, 1)), random.uniform(0.7, 1.3, (2, 1, 1))
        inside = np.hypot(*(places - centre) / radii) < radius
        since = np.arange(count) - random.integers(-4, count)
        rise = log_uniform(random, 0.1, 1.5) * (random.random() < active)
        light = 1 + rise * (since >= 0) * np.exp(-np.abs(since) / log_uniform(random, 1, 8))
        frames[:, inside] = ground[inside] * (1 + contrast) * light[:, None]
    frames = ndimage.gaussian_filter(frames, random.uniform(0.3, 1.3), axes=(1, 2))
    return frames[..., None] / frames.mean()


def scanned(light: NDArray, random: Random) -> tuple[NDArray, NDArray]:
    """The reference and the noisy frames of a microscope, which may smear each photon."""
    photons = light * log_uniform(random, 0.3, 40)
    counts = random.poisson(photons)
    if random.random() < 0.4:  # A photomultiplier's pulses vary in height.
        shape = random.uniform(1, 6)
        counts = random.gamma(counts * shape, 1 / shape)
    noisy = random.normal(counts, random.choice([0, log_uniform(random, 0.05, 2)]))
    lag, width = random.uniform(0.05, 0.35), random.uniform(0.4, 0.9)
    smear = pick(random, {"none": 3, "along rows": 5, "round": 2})

    def recorded(frames: NDArray) -> NDArray:
        if smear == "along rows":
            frames = (1 - lag) * frames + lag * np.roll(frames, 1, axis=2)
        elif smear == "round":
            frames = ndimage.gaussian_filter(frames, width, axes=(1, 2))
        return 100 * frames

    return recorded(photons), np.rint(recorded(noisy)).astype(np.float32)
