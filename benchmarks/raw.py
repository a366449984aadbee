"""`boost` on camera raw, to TIFF and to DNG, beside another version.

The parts are `simulated` for the PSNR on raw files made from the CLEAN pictures, `pairs` for raw
files with a NAME_clean.png beside them, `editors` for how RawTherapee and darktable show a real
file and its DNG, and `large` for the cost of 24 megapixels beside a JPEG of the same scene.
"""

import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean

import click
import numpy as np
import rawpy
import tifffile
from PIL import Image

from benchmarks.photos import checkout_of
from benchmarks.runs import print_row, print_table, run
from sosboost.compute.metrics import psnr
from training.raw_files import write_dng

PARTS = ("simulated", "pairs", "editors", "large")
# The variance is the first times the light, plus the second, where white is 1.
NOISES = {"moderate": (1e-3, 5e-6), "heavy": (1.4e-2, 6e-4)}
LARGE = (4000, 6000)


def simulate(path: Path, clean: np.ndarray, noise: str, seed: int) -> Path:
    write_dng(path, clean, *NOISES[noise], np.random.default_rng(seed))
    return path


def rgb_in(path: Path) -> np.ndarray:
    with Image.open(path) as image:
        pixels = np.asarray(image.convert("RGB"))
    return pixels[: len(pixels) // 2 * 2, : pixels.shape[1] // 2 * 2]


def developed(path: Path) -> np.ndarray:
    """From 0 to 255. LibRaw develops a DNG, with its own settings but for the tone."""
    if path.suffix == ".tif":
        return tifffile.imread(path) / 257
    with rawpy.imread(str(path)) as raw:
        tone = {"gamma": (2.4, 12.92), "no_auto_bright": True, "adjust_maximum_thr": 0}
        return raw.postprocess(output_bps=16, use_camera_wb=True, **tone) / 257


def scores(pairs: dict[Path, np.ndarray], format: str, out: Path, checkout: Path | None) -> str:
    """The mean PSNR, and the mean cast: the largest shift of a colour's mean."""
    run("boost", *pairs, "--format", format, "-j", 1, out=out, checkout=checkout)
    results = [(developed(out / f"{raw.stem}.{format}"), clean) for raw, clean in pairs.items()]
    decibels = fmean(psnr(clean, result, 255) for result, clean in results)
    cast = fmean(np.abs((result - clean).mean(axis=(0, 1))).max() for result, clean in results)
    return f"{decibels:.2f} dB, cast {cast:.1f}"


def print_quality(sets: dict[str, dict[Path, np.ndarray]], out: Path, other: Path | None) -> None:
    print_table(["Raw files", "The other version", "To TIFF", "To DNG"])
    for name, pairs in sets.items():
        before = scores(pairs, "tif", out, other) if other else ""
        print_row(name, before, *(scores(pairs, format, out, None) for format in ("tif", "dng")))


def as_editors_show(raw: Path, scratch: Path) -> dict[str, np.ndarray]:
    """The mean colour from each editor, with no tone curve and no automatic exposure."""
    shown, profile = scratch / "shown.png", scratch / "neutral.pp3"
    profile.write_text("[Exposure]\nAuto=false\n")
    darktable = ["--configdir", scratch / "darktable", "--library", ":memory:"]
    for setting in "plugins/darkroom/workflow=none", "write_sidecar_files=never":
        darktable += ["--conf", setting]
    commands = {
        "RawTherapee": ["rawtherapee-cli", "-o", shown, "-n", "-b8", "-p", profile, "-c", raw],
        "darktable": ["darktable-cli", raw, shown, "--width", 1000, "--core", *darktable],
    }
    means = {}
    for editor, command in commands.items():
        shown.unlink(missing_ok=True)
        subprocess.run(list(map(str, command)), check=True, capture_output=True)
        means[editor] = rgb_in(shown).mean(axis=(0, 1))
    return means


def print_editors(raws: Sequence[Path], scratch: Path) -> None:
    print_table(["File", "Editor", "Mean colour of the input", "Of the DNG", "Largest difference"])
    for raw in raws:
        run("boost", raw, "--format", "dng", out=scratch / "out")
        before = as_editors_show(raw, scratch)
        after = as_editors_show(scratch / "out" / f"{raw.stem}.dng", scratch)
        for editor in before:
            colours = (means[editor].round(1) for means in (before, after))
            print_row(raw.name, editor, *colours, np.abs(after[editor] - before[editor]).max())


def print_cost(clean: np.ndarray, scratch: Path) -> None:
    padding = [(0, max(side - own, 0)) for side, own in zip(LARGE, clean.shape, strict=False)]
    scene = np.pad(clean, [*padding, (0, 0)], "symmetric")[: LARGE[0], : LARGE[1]]
    raw, jpeg = simulate(scratch / "large.dng", scene, "moderate", 0), scratch / "large.jpg"
    Image.fromarray(np.rint(developed(raw)).astype(np.uint8)).save(jpeg, quality=95)
    print_table(["24 megapixels, on one core", "CPU s", "Times the JPEG's", "Peak memory, MB"])
    costs = []
    for source, format in (jpeg, "jpeg"), (raw, "tiff"), (raw, "dng"):
        costs.append(cost := run("boost", source, "--format", format, "-j", 1))
        ratio = cost.cpu_seconds / costs[0].cpu_seconds
        print_row(f"{source.suffix} to {format}", cost.cpu_seconds, ratio, round(cost.megabytes))


FILE = click.Path(exists=True, dir_okay=False, resolve_path=True, path_type=Path)


@click.command(help=__doc__)
@click.argument("clean", nargs=-1, required=True, type=FILE)
@click.option("--pair", "paired", multiple=True, type=FILE, help="A raw file for `pairs`.")
@click.option("--real", multiple=True, type=FILE, help="A camera's raw file for `editors`.")
@click.option("--against", metavar="VERSION", help="Another checkout's folder, or a commit.")
@click.option("--part", "parts", multiple=True, type=click.Choice(PARTS), default=PARTS)
def main(
    clean: Sequence[Path],
    paired: Sequence[Path],
    real: Sequence[Path],
    against: str | None,
    parts: Sequence[str],
) -> None:
    with tempfile.TemporaryDirectory() as folder:
        scratch, pictures = Path(folder), list(map(rgb_in, clean))
        sets = {}
        for noise in NOISES if "simulated" in parts else ():
            sets[f"{noise} noise"] = {
                simulate(scratch / f"{noise}{seed}.dng", picture, noise, seed): picture
                for seed, picture in enumerate(pictures)
            }
        for raw in paired if "pairs" in parts else ():
            sets[raw.name] = {raw: rgb_in(raw.with_name(f"{raw.stem}_clean.png"))}
        if sets:
            print_quality(sets, scratch / "out", checkout_of(against, scratch) if against else None)
        if real and "editors" in parts:
            print_editors(real, scratch)
        if "large" in parts:
            print_cost(pictures[0], scratch)


if __name__ == "__main__":
    main()
