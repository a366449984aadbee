"""Simulated camera raw files."""

from io import BytesIO
from pathlib import Path

import numpy as np
import tifffile
from numpy.typing import NDArray

from training.draws import Random, log_uniform
from training.noises import Pair, blur

BLACK, WHITE = 4096, 34096
FROM_XYZ = np.array([[6941, -1164, -857], [-3825, 11597, 2534], [-416, 1540, 6039]]) / 10_000
NEUTRAL = np.array([0.5, 1, 0.65])
XYZ_FROM_SRGB = np.array([[4124, 3576, 1805], [2126, 7152, 722], [193, 1192, 9505]]) / 10_000


def write_dng(
    target: Path | BytesIO, clean: np.ndarray, photon: float, read: float, random: Random
) -> None:
    """A Bayer DNG of an 8-bit sRGB picture with even sides.

    The variance of its noise is `photon` times the light, plus `read`, where white is 1.
    """
    encoded = np.arange(256) / 255
    linear = np.where(encoded > 0.04045, ((encoded + 0.055) / 1.055) ** 2.4, encoded / 12.92)
    from_srgb = FROM_XYZ @ XYZ_FROM_SRGB
    from_srgb *= (NEUTRAL / from_srgb.sum(axis=1))[:, None]
    light = np.empty(clean.shape[:2])
    for (row, column), colour in np.ndenumerate([[0, 1], [1, 2]]):
        light[row::2, column::2] = linear[clean[row::2, column::2]] @ from_srgb[colour]
    noisy = random.normal(photon * random.poisson(light.clip(0) / photon), read**0.5)
    mosaic = np.rint(BLACK + noisy * (WHITE - BLACK)).clip(0, WHITE).astype(np.uint16)
    tags = [
        (271, "s", 0, "Simulated"),
        (272, "s", 0, "Camera"),
        (33421, "H", 2, (2, 2)),
        (33422, "B", 4, (0, 1, 1, 2)),
        (50706, "B", 4, (1, 4, 0, 0)),
        (50708, "s", 0, "Simulated Camera"),
        (50714, "H", 1, BLACK),
        (50717, "H", 1, WHITE),
        (50721, "2i", 9, _fractions(FROM_XYZ)),
        (50728, "2I", 3, _fractions(NEUTRAL)),
        (50778, "H", 1, 21),
    ]
    tifffile.imwrite(target, mosaic, photometric="cfa", extratags=tags, metadata=None)


def _fractions(values: np.ndarray) -> list[int]:
    return [part for value in values.flat for part in (round(value * 10_000), 10_000)]


def raw_file(scene: NDArray, random: Random) -> Pair:
    """A scene as the denoiser gets it from a raw file, without noise and with it."""
    from sosboost.io.formats.raw import read_undeveloped

    exposed = blur(scene, random.uniform(0.5, 1.1)) * log_uniform(random, 0.4, 1)
    clean, photon = np.rint(exposed).clip(0, 255).astype(np.uint8), log_uniform(random, 2e-4, 2e-2)
    pair = []
    for noise in (1e-12, 0.0), (photon, (photon * log_uniform(random, 1, 4)) ** 2):
        write_dng(file := BytesIO(), clean, *noise, random)
        pair.append(read_undeveloped(file, scene.size).stacks[0][0])
    return pair[0].astype(float), pair[1]
