"""PSNR tables for the docs, by running the command on folders of images."""

import tempfile
from pathlib import Path

import click

from benchmarks.runs import mean_of, print_row, print_table, records
from sosboost.boosting.schemes import SCHEME_NAMES

DENOISERS = ("bm3d", "nlm", "ksvd", "epll")
FOLDER = click.Path(exists=True, file_okay=False, path_type=Path)
denoisers = click.option("-d", "names", multiple=True, default=DENOISERS, show_default=True)


@click.group(help=__doc__)
def main() -> None:
    pass


@main.command()
@click.argument("folder", type=FOLDER)
@click.option("--sigma", "sigmas", multiple=True, default=(10, 25, 50, 75), show_default=True)
@denoisers
def gains(folder: Path, sigmas: tuple[int, ...], names: tuple[str, ...]) -> None:
    """What the default boost adds on clean images with added noise: plain, gain (least gain)."""
    print_table(["Denoiser", *(f"Sigma {sigma}" for sigma in sigmas)])
    for name in names:
        cells = []
        for sigma in sigmas:
            rows = records("boost", folder, "-d", name, "--add-noise", sigma)
            plain, boosted = (mean_of(key, rows) for key in ("psnr_plain", "psnr"))
            least = min(row["psnr"] - row["psnr_plain"] for row in rows)
            cells.append(f"{plain:.2f} {boosted - plain:+.2f} ({least:+.2f})")
        print_row(name, *cells)


@main.command()
@click.argument("folder", type=FOLDER)
@click.option("--sigma", default=25, show_default=True)
@denoisers
def schemes(folder: Path, sigma: int, names: tuple[str, ...]) -> None:
    """What each scheme adds to the plain pass, with its default parameters."""
    print_table(["Scheme", *names])
    for scheme in SCHEME_NAMES[1:]:
        runs = (
            records("boost", folder, "-d", n, "--add-noise", sigma, "--scheme", scheme)
            for n in names
        )
        print_row(scheme, *(f"{mean_of('psnr', r) - mean_of('psnr_plain', r):+.2f}" for r in runs))


@main.command()
@click.argument("folder", type=FOLDER)
def blind(folder: Path) -> None:
    """Estimated against known sigma on white noise, and what happens to the clean images."""
    print_table(["Sigma", "Known", "Blind", "Worst image, blind less known"])
    for sigma in (10, 25, 50):
        known, auto = (
            records("denoise", folder, "--add-noise", sigma, "--sigma", s) for s in (sigma, "auto")
        )
        worst = min(a["psnr"] - k["psnr"] for a, k in zip(auto, known, strict=True))
        print_row(sigma, mean_of("psnr", known), mean_of("psnr", auto), worst)
    scores = [row["psnr"] for row in records("boost", folder, "--reference", folder)]
    changed = [score for score in scores if score is not None]
    print(f"\nClean: {len(scores) - len(changed)} of {len(scores)} come back unchanged", end="")
    print(
        f"; the others at {sum(changed) / len(changed):.1f} dB, {min(changed):.1f} at worst"
        if changed
        else ""
    )


@main.command()
@click.argument("folder", type=FOLDER)
@denoisers
def real(folder: Path, names: tuple[str, ...]) -> None:
    """`denoise` and `boost` on pairs NAME_real (noisy) and NAME_mean (reference)."""
    print_table(["Denoiser", "Noisy", "denoise", "boost", "Least over noisy", "Least lead"])
    noisy = sorted(folder.glob("*_real.*"))
    with tempfile.TemporaryDirectory() as references:
        for path in noisy:
            mean = path.with_name(path.name.replace("_real.", "_mean."))
            Path(references, path.name).symlink_to(mean.absolute())
        for name in names:
            # The plain pass inside `boost` can be a shorter one than `denoise` runs.
            plain, boosted = (
                records(command, *noisy, "--reference", references, "-d", name)
                for command in ("denoise", "boost")
            )
            means = mean_of("psnr_noisy", plain), mean_of("psnr", plain), mean_of("psnr", boosted)
            least_gain = min(row["psnr"] - row["psnr_noisy"] for row in plain)
            denoised = {row["input"]: row["psnr"] for row in plain}
            least_lead = min(row["psnr"] - denoised[row["input"]] for row in boosted)
            print_row(name, *means, least_gain, least_lead)


if __name__ == "__main__":
    main()
