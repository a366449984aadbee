"""What channels gain from each other: python -m benchmarks.channels PHOTOS [CASE ...]

PHOTOS is a folder of clean ones. They say where each material of a simulated cube lies.
--cube names a folder with spectral_cube_real.tif and spectral_cube_mean.tif, for the whole command.
"""

import argparse
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import tifffile
from PIL import Image
from scipy import ndimage

import sosboost
from benchmarks.runs import print_row, print_table, run


class Simulator:
    def __init__(self, folder, seed, side):
        self.random, self.side = np.random.default_rng(seed), side
        self.paths = list(self.random.permutation(sorted(folder.glob("*.png"))))

    def photo(self):
        self.paths.append(self.paths.pop(0))
        image = Image.open(self.paths[-1]).convert("L")
        image = np.asarray(image.resize((2 * self.side,) * 2, Image.Resampling.LANCZOS), float)
        image = image[self.side // 2 :, self.side // 2 :][: self.side, : self.side]
        return (image - image.min()) / np.ptp(image)

    def cube(self, count, materials=3):
        """Values of up to about 200."""
        bands, centres = np.linspace(0, 1, count)[:, None], np.linspace(0, 1, materials)
        spectra = 0.3 + np.exp(-(((bands - centres) / 0.35) ** 2))
        maps = [self.photo() for _ in centres]
        return np.tensordot(spectra, maps, 1) * 300 / materials

    def stains(self, count):
        """Each marks spots or threads of its own within the same cells."""
        shape = (self.side, self.side)
        cells = ndimage.gaussian_filter(self.random.normal(size=shape), 10) > 0
        cells, planes = ndimage.gaussian_filter(cells * 1.0, 1.5), []
        for at in range(count):
            field = ndimage.gaussian_filter(self.random.normal(size=shape), 2 + at % 3)
            field /= field.std()
            marks = np.exp(-30 * field**2) if at % 2 else np.maximum(field - 1, 0)
            planes.append(10 + cells * (30 + 120 * marks))
        return np.array(planes)

    def noise(self, shape, blur=0):
        noise = ndimage.gaussian_filter(self.random.normal(size=shape), blur)
        return noise / noise.std()

    def white(self, clean, sigma=15):
        return clean, clean + sigma * self.noise(clean.shape)

    def in_own_units(self, clean):
        gain, offset, sigma = self.random.uniform([0.1, 0, 5], [30, 2000, 30], (len(clean), 3)).T
        noisy = clean.T + sigma * self.noise(clean.T.shape)
        return (clean.T * gain + offset).T, (noisy * gain + offset).T

    def photons(self, clean, each):
        counts = self.random.poisson(clean / each)
        return clean + 100, counts * each + 100 + self.noise(clean.shape)

    def overlapping(self, stains, count):
        """Stains with broad spectra, as a spectral detector sees them."""
        distances = np.linspace(0, 1, count)[:, None] - np.linspace(0, 1, stains)
        return np.tensordot(np.exp(-((distances / 0.3) ** 2)), self.stains(stains), 1)

    def blurred(self, clean, blur):
        return clean, clean + 15 * self.noise(clean.shape, blur)

    def with_holes(self, clean):
        clean, noisy = self.white(clean)
        noisy[self.random.random(noisy.shape) < 0.01] = noisy[2, 20:60, 30:80] = np.nan
        return clean, noisy

    def drifting(self, clean, frames=6):
        return self.white(np.stack([np.roll(clean, at, axis=2) for at in range(frames)], 1), 25)


CASES = {
    "2 bands": lambda s: s.white(s.cube(2)),
    "4 bands": lambda s: s.white(s.cube(4)),
    "12 bands": lambda s: s.white(s.cube(12)),
    "200 bands": lambda s: s.white(s.cube(200, 5)),
    "12 bands, 8 materials": lambda s: s.white(s.cube(12, 8)),
    "own gain, offset and noise": lambda s: s.in_own_units(s.cube(12)),
    "about 20 photons": lambda s: s.photons(s.cube(12), 5),
    "about 1 photon": lambda s: s.photons(s.cube(12), 100),
    "coarse noise": lambda s: s.blurred(s.cube(12), (0, 0.8, 0.8)),
    "noise shared between bands": lambda s: s.blurred(s.cube(12), (0.8, 0, 0)),
    "missing pixels": lambda s: s.with_holes(s.cube(12)),
    "5 bands, 6 frames": lambda s: s.drifting(s.cube(5, 2)),
    "3 stains in 10 bands": lambda s: s.photons(s.overlapping(3, 10), 5),
    "4 stains": lambda s: s.photons(s.stains(4), 5),
    "4 photos": lambda s: s.white(np.array([200 * s.photo() for _ in range(4)])),
    "8 bands and 2 stains": lambda s: s.white(np.concatenate([s.cube(8), s.stains(2)])),
}


def gains(clean, noisy, result):
    """In dB, for each channel."""
    errors = [np.nanmean((one - clean).reshape(len(clean), -1) ** 2, 1) for one in (noisy, result)]
    return 10 * np.log10(np.divide(*errors))


def apart(noisy, sigma=None):
    return np.stack([sosboost.boost(channel, sigma, jobs=1) for channel in noisy])


def together(noisy, sigma=None):
    return sosboost.boost(noisy, sigma, channel_axis=0, jobs=1)


def timed(work, *arguments):
    start = time.process_time()
    return work(*arguments), time.process_time() - start


def whole_command(folder):
    """The cube's plume darkens two bands within an ellipse."""
    paths = [folder / f"spectral_cube_{kind}.tif" for kind in ("mean", "real")]
    clean, noisy = (tifffile.imread(path).astype(float) for path in paths)
    with tempfile.TemporaryDirectory() as scratch:
        cost = run("boost", paths[1], "-j", 1, out=Path(scratch))
        result = tifffile.imread(Path(scratch, paths[1].name))
    rows, columns = np.indices(clean.shape[1:])
    radius, bands = np.hypot((rows - 96) / 11, (columns - 64) / 22), [9, 11]
    inside, outside, others = radius < 1, radius > 1.5, np.delete(clean, bands, 0)
    weights = np.linalg.lstsq(others[:, outside].T, clean[bands][:, outside].T, rcond=None)[0]
    without = weights.T @ others[:, inside]
    kept = np.divide(*((one[bands][:, inside] - without).mean() for one in (result, clean)))
    gain = 10 * np.log10(((noisy - clean) ** 2).mean() / ((result - clean) ** 2).mean())
    print(f"{gain:+.1f} dB, {kept:.0%} of the plume's depth, {cost.cpu_seconds:.1f} CPU s\n")


def print_features(simulator):
    """The share of a disc in two of 16 bands that reaches the result."""
    _, noisy = simulator.white(simulator.cube(16))
    distances = np.hypot(*(np.indices(noisy.shape[1:]) - simulator.side // 2))
    before = [way(noisy) for way in (apart, together)]
    print_table(["Disc's radius", "Height over sigma", "Kept apart", "Kept as channels"])
    for radius, height in ((3, 3), (8, 1.5), (8, 0.7)):
        disc = np.zeros(noisy.shape)
        disc[[4, 10]] = 15 * height * (distances < radius)
        changes = np.subtract([way(noisy + disc) for way in (apart, together)], before)
        print_row(
            radius, str(height), *(f"{one[disc > 0].sum() / disc.sum():.0%}" for one in changes)
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("photos", type=Path)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--cube", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--side", type=int, default=128)
    parser.add_argument("--sigma", type=float)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    together(CASES["4 bands"](Simulator(arguments.photos, 0, 64))[1])  # This warms up.
    if arguments.cube:
        whole_command(arguments.cube)
    print_table(["Cube", "Apart, dB", "As channels, dB", "Worst channel's change", "CPU time"])
    for name in arguments.cases:
        clean, noisy = CASES[name](Simulator(arguments.photos, arguments.seed, arguments.side))
        results, seconds = zip(
            *(timed(way, noisy, arguments.sigma) for way in (apart, together)), strict=True
        )
        before, after = (gains(clean, noisy, result) for result in results)
        figures = (f"{one:+.1f}" for one in (before.mean(), after.mean(), (after - before).min()))
        print_row(name, *figures, f"{seconds[1] / seconds[0]:.1f}x")
    print()
    print_features(Simulator(arguments.photos, arguments.seed, arguments.side))


if __name__ == "__main__":
    main()
