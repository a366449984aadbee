"""`examples`: noisy images for a first try. No shipped network was fitted on their photos."""

from collections.abc import Iterator
from io import BytesIO
from pathlib import Path

import imagecodecs
import numpy as np
import tifffile
from numpy.typing import NDArray
from scipy import ndimage
from skimage import data

from sosboost.engine.planning.safety import check_writes
from sosboost.engine.tasks.work import publishing
from sosboost.errors import UsageError

# scikit-image installs these, and they are free of copyright.
_PHOTOS = {"cat": data.chelsea, "coins": data.coins, "rocket": data.rocket}
_LEVELS_PER_PHOTON, _READ_NOISE = 2.0, 10.0
_CELLS_SHAPE = (20, 192, 256)
_CAMERA_OFFSET, _COUNTS_PER_PHOTON = 100, 12


def write_examples(folder: Path) -> None:
    files = {folder / name: content for name, content in _files()}
    check_writes([], [(path, "an example") for path in files])
    for path, content in files.items():
        if path.exists() and path.read_bytes() != content:
            raise UsageError(f"{path} exists and is another image; name a new folder")
    for path, content in files.items():
        with publishing(path) as target:
            target.write(content)


def _files() -> Iterator[tuple[str, bytes]]:
    random = np.random.default_rng(0)
    for name, load in _PHOTOS.items():
        original = load()
        light = _LEVELS_PER_PHOTON * random.poisson(original / _LEVELS_PER_PHOTON)
        noisy = np.rint(random.normal(light, _READ_NOISE)).clip(0, 255).astype(np.uint8)
        yield f"originals/{name}.png", bytes(imagecodecs.png_encode(original))
        yield f"photos/{name}.png", bytes(imagecodecs.png_encode(noisy))
    counts = _CAMERA_OFFSET + _COUNTS_PER_PHOTON * random.poisson(_fluorescence(random))
    stack = BytesIO()
    tifffile.imwrite(
        stack,
        np.rint(random.normal(counts, _COUNTS_PER_PHOTON)).astype(np.uint16),
        imagej=True,
        resolution=(5, 5),
        metadata={"axes": "TYX", "unit": "um", "finterval": 0.5},
    )
    yield "cells.tif", stack.getvalue()


def _fluorescence(random: np.random.Generator) -> NDArray:
    """Photons a pixel: cells with a net of fibres that slowly moves, and a few bright spots."""

    def field(frames: float, pixels: float) -> NDArray:
        values = ndimage.gaussian_filter(random.normal(size=_CELLS_SHAPE), (frames, pixels, pixels))
        return (values - values.mean()) / values.std()

    cells = ndimage.gaussian_filter(1.0 * (field(40, 22) > -0.3), (0, 2, 2))
    fibres = np.exp(-((field(10, 5) / 0.2) ** 2))
    spots = np.maximum(field(8, 2) - 2.2, 0)
    return 2 + cells * (4 + 9 * fibres + 30 * spots)
