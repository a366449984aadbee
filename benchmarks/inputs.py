"""Files for the benchmarks of whole commands."""

import shutil
from collections.abc import Iterator
from itertools import product
from pathlib import Path

import numpy as np
import tifffile
from PIL import Image, JpegImagePlugin
from skimage import data

from training.cameras import camera

JPEG_BLOCK = 16


def tiled(path: Path, jpeg: Path, height: int, width: int) -> Path:
    """A camera's JPEG, repeated or cropped to a size. Its blocks and its compression are kept."""
    with Image.open(jpeg) as tile:
        canvas = Image.new(tile.mode, (width, height))
        across, down = (side - side % JPEG_BLOCK for side in tile.size)
        for corner in product(range(0, width, across), range(0, height, down)):
            canvas.paste(tile, corner)
        canvas.save(path, qtables=tile.quantization, subsampling=JpegImagePlugin.get_sampling(tile))
    return path


def photo(path: Path, height: int, width: int) -> Path:
    """A colour picture with a camera's noise."""
    noisy = camera(data.astronaut().astype(float), np.random.default_rng(3))[1]
    pixels = np.tile(noisy, (height // 512 + 1, width // 512 + 1, 1))[:height, :width]
    Image.fromarray(pixels).save(path, quality=98, subsampling=0)
    return path


def gray(path: Path, side: int) -> Path:
    noisy = np.random.default_rng(0).normal(data.camera()[:side, :side], 25)
    Image.fromarray(np.clip(np.rint(noisy), 0, 255).astype(np.uint8)).save(path)
    return path


def copies(first: Path, count: int) -> Path:
    folder = first.with_name(f"{count}-of-{first.stem}")
    folder.mkdir()
    for index in range(count):
        shutil.copy(first, folder / f"{index}{first.suffix}")
    return folder


def time_lapse(path: Path, frames: int) -> Path:
    """A noisy pan over a photo."""
    random, clean = np.random.default_rng(0), data.camera()
    noisy = (random.normal(np.roll(clean, frame, axis=1), 15) for frame in range(frames))
    pages = (np.rint(frame).clip(0, 255).astype(np.uint8) for frame in noisy)
    tifffile.imwrite(path, pages, shape=(frames, 512, 512), dtype="u1", photometric="minisblack")
    return path


def slide(path: Path, side: int) -> Path:
    """A tiled 16-bit plane with photon noise. Its side is a multiple of 512."""
    random, clean = np.random.default_rng(0), data.camera() + 10.0

    def tiles() -> Iterator[np.ndarray]:
        for _ in range((side // 512) ** 2):
            yield (16 * random.poisson(clean)).astype(np.uint16)

    tifffile.imwrite(path, tiles(), shape=(side, side), dtype="u2", tile=(512, 512))
    return path
