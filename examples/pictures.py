"""Draw the docs' pictures from the images of `sosboost examples`. Needs the plot extra.

python -m examples.pictures docs
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import tifffile
from numpy.typing import NDArray
from PIL import Image
from skimage import data

import sosboost
from sosboost.engine.results.sheet import draw_sheet


def labelled(images: dict[str, NDArray], crop: tuple[slice, slice], zoom: int) -> Image.Image:
    enlarged = (image[crop].repeat(zoom, 0).repeat(zoom, 1) for image in images.values())
    pictures = (Image.fromarray(np.rint(each).clip(0, 255).astype(np.uint8)) for each in enlarged)
    return draw_sheet([list(zip(images, pictures, strict=True))], [])


def main(docs: Path, work: Path) -> None:
    def run(command: str) -> None:
        subprocess.run([sys.executable, "-m", "sosboost", *command.split()], cwd=work, check=True)

    run("examples try")
    run("boost try/photos/cat.png -o cat.png")
    files = {"Before": "try/photos/cat.png", "After sosboost boost": "cat.png"}
    pair = {label: np.asarray(Image.open(work / name)) for label, name in files.items()}
    labelled(pair, np.s_[70:220, 120:340], 2).save(docs / "before-after.webp", quality=95)

    run("preview try/photos/rocket.png -o sheet.png --crop 200,210,240,200")
    Image.open(work / "sheet.png").save(docs / "preview.webp", quality=90)

    run("boost try/cells.tif -o alone.tif --neighbours 0")
    run("boost try/cells.tif -o together.tif")
    files = {"Noisy": "try/cells.tif", "--neighbours 0": "alone.tif", "Default": "together.tif"}
    frames = {label: (tifffile.imread(work / name)[10] - 100.0) for label, name in files.items()}
    labelled(frames, np.s_[20:170, 50:200], 2).save(docs / "cells.webp", quality=95)

    run("tau-star --image try/originals/coins.png --add-noise 25 --plot convergence.png")
    Image.open(work / "convergence.png").save(docs / "convergence.webp", quality=90)

    noisy = np.random.default_rng(0).normal(data.chelsea(), 25)
    row = {"Original": data.chelsea(), "Noisy": noisy}
    row |= {f.__name__: f(noisy, channel_axis=-1) for f in (sosboost.denoise, sosboost.boost)}
    labelled(row, np.s_[60:220, 110:250], 2).save(docs / "learned-step.webp", quality=95)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(sys.argv[1]), Path(folder))
