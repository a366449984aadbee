"""How much survives of known marks, under `denoise` and `boost` with no options.

Cells and steps are in simulated movies, and spots in single simulated pictures. Red strokes are
painted into the noisy photos of each --pairs folder. A --movie is a real, still one: its even
frames are denoised, and its odd frames judge the result.
"""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import click
import numpy as np
import tifffile
from numpy.typing import NDArray
from PIL import Image
from scipy import ndimage

import sosboost
from benchmarks.runs import print_row, print_table
from sosboost.engine.text import counted

Run = Callable[..., NDArray]
Rows = Iterator[tuple[str, float]]


def cell_detail(frames: NDArray) -> NDArray:
    """The mean over time, at the sizes of cells."""
    mean = np.mean(frames, axis=0, dtype=float)
    return ndimage.gaussian_filter(mean, 1) - ndimage.gaussian_filter(mean, 8)


def share_of(result: NDArray, whole: NDArray, pattern: NDArray) -> float:
    return float((result * pattern).sum() / (whole * pattern).sum())


def cells(run: Run, seed: int) -> Rows:
    """Dark cells at 55% of the ground. A sixth of each pixel passes to the next."""
    for photons in (1, 4):
        random, places = np.random.default_rng(seed), np.indices((160, 160))
        centres = random.uniform(0, 160, (150, 2, 1, 1))
        inside = (np.hypot(*(places - centres).swapaxes(0, 1)) < 4.5).any(axis=0)
        light = 1 - 0.45 * ndimage.gaussian_filter(1.0 * inside, 0.9)
        light = np.broadcast_to(photons * light / light.mean(), (12, 160, 160))
        clean, noisy = (500 * f + 100 * np.roll(f, 1, 2) for f in (light, random.poisson(light)))
        truth = cell_detail(clean)
        kept = share_of(cell_detail(run(noisy)), truth, truth)
        yield f"Contrast of cells in 12 frames, at {counted(photons, 'photon')} a pixel", kept


def steps(run: Run, seed: int) -> Rows:
    """Discs of 12 pixels at 20 photons a pixel, each of which rises at its own time, and decays."""
    rows, columns = np.indices((144, 144))
    inside, disc = np.hypot(rows % 24 - 12, columns % 24 - 12) < 6, rows // 24 * 6 + columns // 24
    for rise in (0.1, 0.2, 0.5):
        random = np.random.default_rng(seed)
        since = np.arange(30)[:, None, None] - random.integers(8, 22, 36)[disc]
        rising = rise * (since >= 0) * np.exp(-np.abs(since) / 4)
        result = run(random.poisson(np.where(inside, 20 * (1 + rising), 10)))
        before = result[inside & (since < -4)].mean()
        for lag, what in ((0, "Height of"), (-1, "Shown a frame early, of")):
            seen = result[inside & (since == lag)].mean() - before
            yield f"{what} a cell's rise by {rise:.0%}", seen / (20 * rise)


def spots(run: Run, seed: int) -> Rows:
    """Gaussians with a deviation of 1.2 pixels, on a plain ground under white noise."""
    rows, columns = np.indices((256, 256)) % 32 - 16
    shape, near = np.exp(-(rows**2 + columns**2) / (2 * 1.2**2)), np.hypot(rows, columns) < 5
    for peak in (2, 3, 5, 10, 20):
        ground = np.random.default_rng(seed).normal(500, 10, shape.shape)
        change = run(ground + 10 * peak * shape) - run(ground)
        yield f"Flux of a spot of {peak} sigmas", share_of(change, 10 * peak * shape, near)


def red_strokes(run: Run, pairs: Path) -> Rows:
    """Strokes of 3x14 pixels, with red up by 40 and green down by 20."""
    shares = []
    for path in sorted(pairs.glob("*_real.*")):
        noisy = np.asarray(Image.open(path).convert("RGB"))
        rows, columns = np.indices(noisy.shape[:2]) % 64 - 25
        strokes = (rows >= 0) & (rows < 14) & (columns >= 0) & (columns < 3)
        painted = (noisy + np.multiply.outer(strokes, [40, -20, 0])).clip(0, 255).astype(np.uint8)
        change = run(painted, channel_axis=-1) - run(noisy, channel_axis=-1)
        marks = painted - noisy.astype(float)
        shares.append(share_of(change, marks, marks))
    yield f"Red strokes in the noise of {pairs.name}", float(np.mean(shares))


def real_cells(run: Run, movie: Path) -> Rows:
    frames = tifffile.imread(movie)
    used, held_out = frames[::2], cell_detail(frames[1::2])
    kept = share_of(cell_detail(run(used)), cell_detail(used), held_out)
    yield f"Contrast of cells in {len(used)} frames of {movie.name}", kept


@click.command(help=__doc__)
@click.option("--pairs", multiple=True, type=click.Path(exists=True, path_type=Path))
@click.option("--movie", "movies", multiple=True, type=click.Path(exists=True, path_type=Path))
@click.option("--seed", default=0, show_default=True)
def main(pairs: tuple[Path, ...], movies: tuple[Path, ...], seed: int) -> None:
    warnings.simplefilter("ignore", sosboost.errors.SosboostWarning)
    measures = [partial(measure, seed=seed) for measure in (cells, steps, spots)]
    measures += [partial(real_cells, movie=movie) for movie in movies]
    measures += [partial(red_strokes, pairs=folder) for folder in pairs]
    print_table(["What survives", "`denoise`", "`boost`"])
    for measure in measures:
        both = zip(measure(sosboost.denoise), measure(sosboost.boost), strict=True)
        for (name, plain), (_, boosted) in both:
            print_row(name, f"{plain:z.0%}", f"{boosted:z.0%}")


if __name__ == "__main__":
    main()
