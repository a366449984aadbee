"""Whole commands: memory, scaling, start-up, large files and resuming. Needs no images.

Use a quiet machine. A command that had to compile a kernel is run again, unless the first run is
what is measured. The part `start` needs the `bm3d` package.
"""

import filecmp
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

import click

from benchmarks.inputs import copies, gray, photo, slide, time_lapse
from benchmarks.runs import SOSBOOST, Cost, cost_of, print_cores, print_row, print_table, run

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


def fastest(measure: Callable[[], Cost], repeats: int = 3) -> float:
    return min(measure().seconds for _ in range(repeats))


def cores(work: Path) -> None:
    """Large photos and very small files are in benchmarks.photos."""
    run("boost", photo(work / "warm.jpg", 512, 512))
    run("boost", time_lapse(work / "warm.tif", 12))
    sources = {
        "16 colour JPEGs of 1 MP": copies(photo(work / "one.jpg", 1000, 1000), 16),
        "Stack of 48 frames of 512x512": time_lapse(work / "stack.tif", 48),
    }
    for what, source in sources.items():
        print_cores(what, *(run("boost", source, "-j", jobs) for jobs in (1, 2)))


def memory(work: Path) -> None:
    source = photo(work / "large.jpg", 4000, 6000)
    for name in DENOISERS:
        run("boost", photo(work / "warm.jpg", 256, 256), "-d", name, "--steps", 3)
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
        command = [*SOSBOOST, "boost", noisy, "-o", work / f"{name}.png", "-d", name, "-q"]
        cost = cost_of(*command, SOSBOOST_CACHE_DIR=str(work / f"cache-{name}"))
        print_row(f"First run of {name}, blind, compiling included", f"{cost.seconds:.0f} s")


def wide(work: Path, sides: Sequence[int] = (5120, 16384), flags: Sequence[str] = FAST) -> None:
    run("boost", slide(work / "warm.tif", 512), *flags)
    peaks = [run("boost", slide(work / "slide.tif", side), *flags).megabytes for side in sides]
    for side, peak in zip(sides, peaks, strict=True):
        print_row(f"Peak memory, a {side}x{side} uint16 TIFF", f"{peak:.0f} MB")
    print_row("The largest over the smallest", f"{peaks[-1] / peaks[0]:.2f} times")


def long(work: Path, counts: Sequence[int] = (160, 1600), flags: Sequence[str] = FAST) -> None:
    run("boost", time_lapse(work / "warm.tif", 20), *flags)
    peaks = [run("boost", time_lapse(work / "long.tif", n), *flags).megabytes for n in counts]
    for count, peak in zip(counts, peaks, strict=True):
        print_row(f"Peak memory, {count} frames of 512x512", f"{peak:.0f} MB")
    print_row("The longest over the shortest", f"{peaks[-1] / peaks[0]:.2f} times")


def resume(work: Path, frames: int = 300, flags: Sequence[str] = FAST) -> None:
    run("boost", time_lapse(work / "warm.tif", 20), *flags)
    source, first, second = time_lapse(work / "resume.tif", frames), work / "whole", work / "killed"
    whole = run("boost", source, "--update", *flags, out=first)
    second.mkdir()
    command = [*SOSBOOST, "boost", source, "-o", second, "--update", "-q", *flags]
    try:
        subprocess.run(command, timeout=0.75 * whole.seconds, check=True)
    except subprocess.TimeoutExpired:  # which kills it
        again = cost_of(*command)
    else:
        raise click.ClickException("the run ended before it could be killed; use a quiet machine")
    same = filecmp.cmp(first / source.name, second / source.name, shallow=False)
    what = f"{frames} frames, killed at 75% and run again"
    print_row(f"{what}: time over a whole run's", f"{again.seconds / whole.seconds:.2f} times")
    print_row(f"{what}: the output", "the same bytes" if same else "DIFFERENT")


PARTS = {part.__name__: part for part in (cores, memory, scaling, blind, start, wide, long, resume)}


@click.command(help=__doc__)
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)))
def main(parts: tuple[str, ...]) -> None:
    print_table(["What", "Measured"])
    with tempfile.TemporaryDirectory() as folder:
        for name in parts or PARTS:
            PARTS[name](Path(folder))


if __name__ == "__main__":
    main()
