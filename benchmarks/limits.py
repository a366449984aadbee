"""Whole commands: memory, scaling, start-up, large files and resuming. Needs no images."""

import filecmp
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import click
import numpy as np
import tifffile
from PIL import Image
from skimage import data

from benchmarks.runs import SOSBOOST, Cost, cost_of, print_row, print_table
from training.noises import camera

DENOISERS = ("bm3d", "nlm", "ksvd", "epll")
FAST = ("--preset", "fast")
PEER_SCRIPT = """
import sys, bm3d, numpy as np
from PIL import Image
profile = bm3d.BM3DProfile()
profile.num_threads = 1
clean = bm3d.bm3d(np.asarray(Image.open(sys.argv[1])) / 255, 25 / 255, profile)
Image.fromarray(np.clip(np.rint(255 * clean), 0, 255).astype("u1")).save("peer.png")
"""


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


def run(command: str, source: Path, *options: object, **environment: str) -> Cost:
    out = source.parent / "out"
    return cost_of(*SOSBOOST, command, source, "-o", out, "-q", *options, **environment)


def fastest(measure: Callable[[], Cost], repeats: int = 3) -> float:
    return min(measure().seconds for _ in range(repeats))


def time_lapse(path: Path, frames: int) -> Path:
    """A noisy pan over a photo. It is never whole in memory, as a child inherits the peak."""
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


def cores(work: Path) -> None:
    sources = {
        "24 MP colour JPEG": photo(work / "large.jpg", 4000, 6000),
        "16 colour JPEGs of 1 MP": copies(photo(work / "one.jpg", 1000, 1000), 16),
        "400 gray files of 256x256": copies(gray(work / "tiny.png", 256), 400),
        "Stack of 48 frames of 512x512": time_lapse(work / "stack.tif", 48),
    }
    for what, source in sources.items():
        one, two = (run("boost", source, "-j", jobs) for jobs in (1, 2))
        print_row(f"{what}, on one core", f"{one.cpu_seconds:.0f} CPU s, {one.megabytes:.0f} MB")
        print_row(f"{what}, on two", f"{two.seconds:.0f} s, {two.megabytes:.0f} MB")
        print_row(f"{what}, two cores over one", f"{one.seconds / two.seconds:.2f} times")


def memory(work: Path) -> None:
    source = photo(work / "large.jpg", 4000, 6000)
    for name in DENOISERS:
        cost = run("boost", source, "-d", name, "--steps", 3)
        print_row(f"24 MP colour JPEG, three SOS steps of {name}", f"{cost.megabytes:.0f} MB")


def scaling(work: Path) -> None:
    small, large = photo(work / "small.jpg", 800, 1000), photo(work / "tenfold.jpg", 2500, 3200)
    few, many = (copies(gray(work / "each.png", 256), count) for count in (40, 400))
    for what, one, ten in (("pixels", small, large), ("files", few, many)):
        base, tenfold = (run("denoise", each, "--sigma", 25, "-j", 1) for each in (one, ten))
        print_row(f"Ten times the {what}: time", f"{tenfold.seconds / base.seconds:.1f} times")
        print_row(
            f"Ten times the {what}: memory", f"{tenfold.megabytes / base.megabytes:.2f} times"
        )


def blind(work: Path) -> None:
    for side in (512, 2000):
        source = photo(work / "blind.png", side, side)
        auto, known = (
            fastest(lambda s=sigma, p=source: run("denoise", p, "--sigma", s, "-j", 1), 2)
            for sigma in ("auto", 10)
        )
        print_row(f"Blind over known sigma, {side}x{side} photo", f"{auto / known:.2f} times")


def start(work: Path) -> None:
    source = gray(work / "start.png", 512)
    helping = fastest(lambda: cost_of(*SOSBOOST, "--help"), 15)
    importing = fastest(lambda: cost_of(sys.executable, "-c", "import click"), 15)
    print_row("`--help` over `import click`", f"{helping / importing:.1f} times")
    ours = fastest(lambda: run("denoise", source, "--sigma", 25, "-j", 1))
    theirs = cost_of(sys.executable, "-c", PEER_SCRIPT, source, folder=work).seconds
    print_row("A warm run on 512x512, over a `bm3d` script", f"1/{theirs / ours:.1f}")
    noisy = photo(work / "first.png", 256, 256)
    for name in DENOISERS:
        cost = run("boost", noisy, "-d", name, SOSBOOST_CACHE_DIR=str(work / f"cache-{name}"))
        print_row(f"First run of {name}, blind, compiling included", f"{cost.seconds:.0f} s")


def wide(work: Path, sides: Sequence[int] = (5120, 16384), flags: Sequence[str] = FAST) -> None:
    peaks = [run("boost", slide(work / "slide.tif", side), *flags).megabytes for side in sides]
    for side, peak in zip(sides, peaks, strict=True):
        print_row(f"Peak memory, a {side}x{side} uint16 TIFF", f"{peak:.0f} MB")
    print_row("The largest over the smallest", f"{peaks[-1] / peaks[0]:.2f} times")


def long(work: Path, counts: Sequence[int] = (160, 1600), flags: Sequence[str] = FAST) -> None:
    peaks = [run("boost", time_lapse(work / "long.tif", n), *flags).megabytes for n in counts]
    for count, peak in zip(counts, peaks, strict=True):
        print_row(f"Peak memory, {count} frames of 512x512", f"{peak:.0f} MB")
    print_row("The longest over the shortest", f"{peaks[-1] / peaks[0]:.2f} times")


def resume(work: Path, frames: int = 300, flags: Sequence[str] = FAST) -> None:
    source = time_lapse(work / "resume.tif", frames)

    def command(output: str) -> list[str]:
        return [*SOSBOOST, "boost", str(source), "-o", str(work / output), "--update", "-q", *flags]

    whole = cost_of(*command("whole.tif"))
    try:
        subprocess.run(command("killed.tif"), timeout=0.75 * whole.seconds, check=True)
    except subprocess.TimeoutExpired:  # which kills it
        again = cost_of(*command("killed.tif"))
    else:
        raise click.ClickException("the run ended before it could be killed; use a quiet machine")
    same = filecmp.cmp(work / "whole.tif", work / "killed.tif", shallow=False)
    what = f"{frames} frames, killed at 75% and run again"
    print_row(f"{what}: time over a whole run's", f"{again.seconds / whole.seconds:.2f} times")
    print_row(f"{what}: the output", "the same bytes" if same else "DIFFERENT")


PARTS = {part.__name__: part for part in (cores, memory, scaling, blind, start, wide, long, resume)}


@click.command(help=__doc__)
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)))
def main(parts: tuple[str, ...]) -> None:
    print_table(["What", "Measured"])
    with tempfile.TemporaryDirectory() as folder:
        for name in DENOISERS:
            run("boost", photo(Path(folder, "warm.png"), 256, 256), "-d", name)
        run("boost", time_lapse(Path(folder, "warm.tif"), 12))
        for name in parts or PARTS:
            PARTS[name](Path(folder))


if __name__ == "__main__":
    main()
