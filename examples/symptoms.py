"""Draw the pictures of docs/troubleshooting.md, by running the commands that it advises.

python -m examples.symptoms docs/symptoms

The photos come with scikit-image, and are CC0 or in the public domain. The noise is simulated.
Look at the pictures afterwards: a better estimate can make a symptom disappear.
"""

import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import numpy as np
import tifffile
from numpy.typing import NDArray
from scipy import ndimage
from skimage import data

from examples.pictures import labelled
from sosboost.cli import main as sosboost

SHOWN = np.s_[40:140, 60:180]
CAT = data.chelsea()[40:232, 80:336]
ROCKET = data.rocket()[200:392, 200:456]


def run(command: str) -> None:
    sosboost(command.split(), standalone_mode=False)


def save(name: str, image: NDArray) -> None:
    tifffile.imwrite(name, np.rint(image).clip(0, 255).astype(np.uint8))


def noisy(clean: NDArray, sigma: float, seed: int = 0) -> NDArray:
    return np.random.default_rng(seed).normal(clean, sigma)


def compared(image: NDArray, wrong: str, right: str) -> dict[str, NDArray]:
    """The input, and the results of `boost` with two sets of options, under their labels."""
    save("in.tif", image)
    row = {"Input": tifffile.imread("in.tif")}
    for options in (wrong, right):
        run(f"boost in.tif -o out.tif {options}")
        row[options or "No options"] = tifffile.imread("out.tif")
    return row


def plastic() -> dict[str, NDArray]:
    return compared(noisy(ROCKET, 20), "", "--keep-grain 0.3")


def bands() -> dict[str, NDArray]:
    sky = np.fromfunction(lambda y, x: 100 + np.hypot(y - 200, x - 60) / 22, (192, 256))
    row = compared(noisy(sky, 2), "", "--keep-grain 0.3")
    return {label: 128 + 20 * (image - 105.5) for label, image in row.items()}


def texture() -> dict[str, NDArray]:
    save("scene.tif", noisy(data.camera()[:256, 128:384], 4, seed=1))
    run("estimate scene.tif -o camera.json")
    sand = ndimage.gaussian_filter(noisy(np.zeros((192, 256)), 45, seed=2), 0.7)
    return compared(noisy(140 + sand, 4), "", "--noise camera.json")


def blotches() -> dict[str, NDArray]:
    coarse = ndimage.gaussian_filter(noisy(np.zeros(ROCKET.shape), 50), (1.2, 1.2, 0))
    return compared(ROCKET + coarse, "--sigma 12", "")


def inset() -> dict[str, NDArray]:
    image = noisy(data.rocket()[100:400, 100:500], 2)
    image[55:119, 70:150] = noisy(CAT[50:114, 70:150], 20)
    return compared(image, "", "--noise-from 70,55,80,64")


def dots() -> dict[str, NDArray]:
    image, random = noisy(ROCKET, 6), np.random.default_rng(1)
    image[random.random(image.shape[:2]) < 0.003] = 255
    return compared(image, "", "--remove-hot-pixels")


def stripes() -> dict[str, NDArray]:
    offsets = noisy(np.zeros((len(CAT), 1, 1)), 7, seed=1)
    return compared(noisy(CAT + offsets, 8), "", "--remove-stripes")


def unchanged() -> dict[str, NDArray]:
    photo = noisy(CAT, 20)
    save("scene.tif", photo)
    run("estimate scene.tif -o camera.json")
    row = compared(photo[50:62, 60:74], "", "--noise camera.json")
    return {label: image.repeat(8, 0).repeat(8, 1) for label, image in row.items()}


def photons() -> dict[str, NDArray]:
    counts = np.random.default_rng(0).poisson(data.camera()[60:252, 120:376] / 170)
    row = compared(counts, "", "--dtype float32")
    return {label: 170.0 * image for label, image in row.items()}


def main(folder: Path) -> None:
    folder.mkdir(exist_ok=True)
    for symptom in (plastic, bands, texture, blotches, inset, dots, stripes, unchanged, photons):
        with tempfile.TemporaryDirectory() as work, chdir(work):
            row = symptom()
        sheet = labelled(row, np.s_[:, :] if symptom is unchanged else SHOWN, 2)
        sheet.save(folder / f"{symptom.__name__}.webp", quality=85)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
