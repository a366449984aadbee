"""Blind `boost` on cameras' JPEGS, file to file, beside another version and RawTherapee.

The parts are `given` for those photos, `large` for one that is tiled from the largest of them,
`psnr` for the --pairs, `cores` for two cores and memory on the large one, and `files` for two cores
on a folder of small files. The large photo keeps its source's scale and JPEG tables, and so its
noise. A command that had to compile a kernel is run again.

RawTherapee is measured if `rawtherapee-cli` is installed, and writes the same JPEG quality as
sosboost. Its profile, rawtherapee.pp3, turns on noise reduction alone, and was tuned for PSNR on
the five pairs of CC15 whose names end in _1. A photographer could tune each picture instead.
"""

import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Protocol

import click
import numpy as np
from PIL import Image

from benchmarks.inputs import copies, gray, tiled
from benchmarks.runs import Cost, cost_of, print_cores, print_row, print_table, run
from sosboost.compute.metrics import psnr
from sosboost.io.picture import DEFAULT_QUALITY

PARTS = ("given", "large", "psnr", "cores", "files")
PRESETS = ("default", "fast")
PEER = "RawTherapee"
PROFILE = Path(__file__).with_name("rawtherapee.pp3")


class Program(Protocol):
    """Denoises files into a folder on one thread, as JPEGs or else as PNGs."""

    def __call__(self, sources: Sequence[Path], out: Path, png: bool = False) -> Cost: ...


def boost(
    preset: str, checkout: Path | None, sources: Sequence[Path], out: Path, png: bool = False
) -> Cost:
    options = ["--preset", preset, "-j", 1, *["--format", "png"] * png]
    return run("boost", *sources, *options, out=out, checkout=checkout)


def rawtherapee(sources: Sequence[Path], out: Path, png: bool = False) -> Cost:
    """In its quick-start mode, with the JPEG quality and the full chroma that sosboost writes."""
    shutil.rmtree(out, ignore_errors=True)
    out.mkdir()
    encoding = ["-n", "-b8"] if png else [f"-j{DEFAULT_QUALITY}", "-js3"]
    options = ["-q", "-a", "-o", out, "-p", PROFILE, *encoding]
    cost = cost_of("rawtherapee-cli", *options, "-c", *sources, OMP_NUM_THREADS="1")
    if len(list(out.iterdir())) != len(sources):  # It skips a file without failing.
        raise click.ClickException(f"{PEER} skipped a file in {sources[0].parent}")
    return cost


def checkout_of(version: str, work: Path) -> Path:
    """The folder `version`, or that commit unpacked in `work`."""
    if Path(version, "sosboost", "__main__.py").is_file():
        return Path(version).resolve()
    archive = work / "other.zip"
    command = ["git", "archive", "-o", archive, version, "sosboost"]
    if subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True).returncode:
        raise click.ClickException(f"{version} is neither a checkout of sosboost nor a commit")
    shutil.unpack_archive(archive, work / "other")
    return work / "other"


def megapixels_of(path: Path) -> float:
    with Image.open(path) as image:
        return image.width * image.height / 1e6


def mean_psnr(program: Program, pairs: Path, out: Path) -> float:
    """Of the 8-bit files that `program` writes."""
    noisy = sorted(pairs.glob("*_real.*"))
    if not noisy:
        raise click.ClickException(f"{pairs} holds no file named NAME_real")
    program(noisy, out, png=True)
    scores = []
    for path in noisy:
        files = path.with_name(path.name.replace("_real.", "_mean.")), out / f"{path.stem}.png"
        scores.append(psnr(*(np.atleast_3d(Image.open(file)) for file in files), 255))
    return fmean(scores)


def time_photos(
    programs: dict[str, Program], photos: Sequence[Path], work: Path
) -> dict[Path, dict[str, Cost]]:
    """Print a row for each photo. Programs take turns, so that drift hits all alike."""
    costs = {}
    if photos:
        small = tiled(work / "warm.jpg", photos[0], 512, 512)
        for program in programs.values():
            program([small], work / "out")
    for photo in photos:
        costs[photo] = {name: program([photo], work / "out") for name, program in programs.items()}
        seconds = (cost.cpu_seconds for cost in costs[photo].values())
        print_row(f"{photo.name}, {megapixels_of(photo):.1f} MP: CPU s", *seconds)
    return costs


def print_ratios(costs: dict[Path, dict[str, Cost]], rivals: list[tuple[str, str]]) -> None:
    """How many times as fast the first program of each pair is as the second."""
    print()
    print_table(["Times as fast", *(photo.name for photo in costs), "All"])
    for names in rivals:
        ours, theirs = (np.array([row[n].cpu_seconds for row in costs.values()]) for n in names)
        print_row(" against ".join(names), *(theirs / ours), theirs.sum() / ours.sum())


def existing(**kinds: bool) -> click.Path:
    return click.Path(exists=True, resolve_path=True, path_type=Path, **kinds)


@click.command(help=__doc__)
@click.argument("jpegs", nargs=-1, required=True, type=existing(dir_okay=False))
@click.option("--against", metavar="VERSION", help="Another checkout's folder, or a commit.")
@click.option(
    "--pairs",
    multiple=True,
    type=existing(file_okay=False),
    help="A folder of pairs NAME_real (noisy) and NAME_mean (reference).",
)
@click.option("--part", "parts", multiple=True, default=PARTS, type=click.Choice(PARTS))
@click.option("--preset", "presets", multiple=True, default=PRESETS, type=click.Choice(PRESETS))
@click.option("--size", default=(6000, 4000), nargs=2, type=int, help="Of the large photo.")
@click.option("--files", default=400, show_default=True, help="How many small files.")
def main(
    jpegs: tuple[Path, ...],
    against: str | None,
    pairs: tuple[Path, ...],
    parts: tuple[str, ...],
    presets: tuple[str, ...],
    size: tuple[int, int],
    files: int,
) -> None:
    work = Path(click.get_current_context().with_resource(tempfile.TemporaryDirectory()))
    programs: dict[str, Program] = {preset: partial(boost, preset, None) for preset in presets}
    rivals = []
    if against:
        checkout = checkout_of(against, work)
        for preset in presets:
            programs[f"{preset} of {against}"] = partial(boost, preset, checkout)
            rivals.append((preset, f"{preset} of {against}"))
    if shutil.which("rawtherapee-cli"):
        programs[PEER] = rawtherapee
        rivals += [(preset, PEER) for preset in presets]
    else:
        click.echo(f"{PEER} is left out: rawtherapee-cli is not installed", err=True)

    large = tiled(work / "tiled.jpg", max(jpegs, key=megapixels_of), *size[::-1])
    photos = [*jpegs] * ("given" in parts) + [large] * ("large" in parts)
    pairs = pairs if "psnr" in parts else ()
    if photos or pairs:
        print_table(["One thread", *programs])
    costs = time_photos(programs, photos, work)
    for folder in pairs:
        scores = (mean_psnr(program, folder, work / "out") for program in programs.values())
        print_row(f"{folder.name}: PSNR, dB", *scores)
    if costs and rivals:
        print_ratios(costs, rivals)

    if {"cores", "files"}.intersection(parts):
        print()
        print_table(["`boost`", "Measured"])
    if "cores" in parts:
        one = costs.get(large, {}).get("default") or run("boost", large, "-j", 1)
        print_cores(f"A JPEG of {megapixels_of(large):.0f} MP", one, run("boost", large, "-j", 2))
    if "files" in parts:
        run("boost", first := gray(work / "small.png", 256))
        folder = copies(first, files)
        one, two = (run("boost", folder, "-j", jobs) for jobs in (1, 2))
        print_cores(f"{files} gray files of 256x256", one, two)


if __name__ == "__main__":
    main()
