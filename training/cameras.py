"""Simulated colour cameras. Each takes a clean scene (0-255) and returns (reference, noisy)."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from training.draws import Random, log_uniform, pick
from training.noises import Pair, blur, deep_sensor, eight_bit, gray

_COLOUR_MATRIX = np.array([[1.6, -0.45, -0.15], [-0.2, 1.45, -0.25], [0.0, -0.5, 1.5]])
_WHITE_BALANCE = np.array([2.0, 1.0, 1.6])


def _bayer_colours(shape: tuple[int, ...], random: Random) -> NDArray:
    rows, columns = np.indices(shape[:2]) + random.integers(2, size=(2, 1, 1))
    return (rows % 2 + columns % 2)[..., None] == np.arange(3)


def _green(mosaic: NDArray, is_green: NDArray, way: str) -> NDArray:
    """The mean of the neighbours; corrected by the other colour's curvature (Malvar et al., 2004);
    or that along the calmer axis alone (Hamilton and Adams, 1997)."""

    def along_axes(weights: list[float]) -> NDArray:
        return np.array([ndimage.convolve1d(mosaic, weights, a, mode="mirror") for a in (0, 1)])

    guesses, share = along_axes([0.5, 0, 0.5]), 0.5
    if way != "bilinear":
        curvature = along_axes([-1, 0, 2, 0, -1])
        guesses += curvature / 4
    if way == "directional":
        down, across = np.abs(along_axes([1, 0, -1])) + np.abs(curvature)
        share = down < across
    return np.where(is_green, mosaic, share * guesses[0] + (1 - share) * guesses[1])


def _demosaic(mosaic: NDArray, masks: NDArray, way: str, by_difference: bool) -> NDArray:
    """Green, then bilinear red and blue or their differences from green."""
    green = _green(mosaic, masks[..., 1], way)
    guide = green[..., None] * by_difference
    sparse = (mosaic[..., None] - guide) * masks[..., ::2]
    for axis in (0, 1):
        sparse = ndimage.convolve1d(sparse, [0.5, 1, 0.5], axis, mode="mirror")
    red, blue = (guide + sparse).transpose(2, 0, 1)
    return np.dstack([red, green, blue])


def camera(scene: NDArray, random: Random) -> Pair:
    """Shot and read noise on a Bayer sensor, then a camera's processing, drawn at random."""
    masks = _bayer_colours(scene.shape, random)
    if random.random() < 0.2:  # Much of a large photo is a wall or a sky, and shows only noise.
        tone, contrast = scene.mean(axis=(0, 1)), log_uniform(random, 0.03, 0.5)
        shading = contrast * (blur(scene, random.uniform(0, 4)) - tone)
        scene = tone * log_uniform(random, 0.3, 1.2) + shading
    linear = (
        (scene.clip(0, 255) * np.ones(3) / 255) ** 2.2
        @ np.linalg.inv(_COLOUR_MATRIX).T
        / _WHITE_BALANCE
    )
    # Without a lens's blur, the reference would be full of false colour that looks like noise.
    focus = random.uniform(0.65, 1.1) if random.random() < 0.8 else random.uniform(1.1, 3)
    raw = (blur(np.maximum(linear, 0), focus) * masks).sum(axis=2)
    bare = random.random() < 0.38  # Developed from a raw file, with no smoothing or sharpening.
    full_well = log_uniform(random, *((12, 3000) if bare else (100, 6000)))
    read = log_uniform(random, 0.8, 4)
    noisy = (random.poisson(raw * full_well) + random.normal(0, read, raw.shape)) / full_well
    chroma_blur = 0 if bare else max(random.uniform(-0.3, 3), 0)
    luma_blur = 0 if bare else random.uniform(0, 1.2)
    sharpening = 0 if bare else random.choice([0, random.uniform(0, 1.5)])
    contrast = random.choice([0, random.uniform(0.3, 1), random.uniform(0.3, 1)])
    way = pick(random, {"bilinear": 3, "corrected": 2, "directional": 4})
    by_difference = way != "bilinear" or random.random() < 0.6

    def develop(mosaic: NDArray) -> NDArray:
        balanced = mosaic * (masks @ _WHITE_BALANCE)
        rgb = _demosaic(balanced, masks, way, by_difference) @ _COLOUR_MATRIX.T
        rgb = 1.076 * (np.clip(rgb, 0, 1) + 0.003) ** (1 / 2.2) - 0.077
        rgb = 255 * (rgb + contrast * (rgb * rgb * (3 - 2 * rgb) - rgb))  # An S-shaped tone curve.
        luma = gray(rgb)
        chroma, luma = blur(rgb - luma, chroma_blur), blur(luma, luma_blur)
        return luma + sharpening * (luma - blur(luma, 1.2)) + chroma

    reference = develop(raw)
    noise = develop(noisy) - reference
    if not bare and random.random() < 0.7:
        noise = _reduced_in_camera(noise, reference, random)
    if scene.shape[2] == 1:
        reference, noise = gray(reference), gray(noise)
    if random.random() < 0.15:  # Fixed patterns and failed smoothing give real noise long tails.
        noise *= np.exp(blur(random.normal(size=(*raw.shape, 1)), 1.0) * random.uniform(0.5, 1.5))
    return np.clip(reference, 0, 255), eight_bit(reference + noise)


def _reduced_in_camera(noise: NDArray, reference: NDArray, random: Random) -> NDArray:
    """Take out part of the finer scales and leave the coarse ones, perhaps sparing detail."""
    luma = gray(reference)
    detail = blur(np.abs(luma - blur(luma, 2)), 3)
    plain = 1 / (1 + random.choice([0, 1]) * detail / (noise.std() + 1e-9))
    return sum(
        part + random.uniform(0, 0.8) * plain * (blur(part, random.uniform(1, 4)) - part)
        for part in (gray(noise), noise - gray(noise))
    )


def mosaic(scene: NDArray, random: Random) -> Pair:
    """A raw Bayer mosaic of any phase, saved as gray."""
    light = 255 * (scene * np.ones(3) / 255) ** random.choice([1, 2.2])
    light /= _WHITE_BALANCE ** random.choice([0.5, 1])
    return deep_sensor((light * _bayer_colours(scene.shape, random)).sum(2)[..., None], random)
