"""PSNR and CPU seconds a megapixel on the gray images in FOLDER: one thread, warm, beside peers.

Use a quiet machine. The programs take turns on each image, and a peer that is not installed is left
out. scikit-image's NLM has patch 5, distance 10 and h 0.6 sigma; OpenCV's has h sigma, patch 7 and
window 21. DnCNN-17 has random weights, which take as long as trained ones, so it gets no PSNR.

vapoursynth-bm3dcpu runs both stages at 1.35 sigma, where it scores best. It needs Python 3.12 and
`pip install vapoursynth==77 vapoursynth-bm3dcpu`.
"""

import re
import time
from functools import partial
from pathlib import Path

import click
import numpy as np
from PIL import Image
from threadpoolctl import threadpool_limits

import sosboost
from benchmarks.peers import PEERS, UNTRAINED, Denoise
from benchmarks.runs import print_row, print_table
from sosboost.compute.metrics import psnr
from sosboost.noise.add import add_noise

OURS = {
    "boost": sosboost.boost,
    "boost --preset fast": partial(sosboost.boost, preset="fast"),
    "denoise": sosboost.denoise,
    "denoise --preset fast": partial(sosboost.denoise, preset="fast"),
    "denoise -d nlm": partial(sosboost.denoise, denoiser="nlm"),
    "boost -d nlm": partial(sosboost.boost, denoiser="nlm"),
    "denoise -d epll": partial(sosboost.denoise, denoiser="epll"),
    "denoise -d ksvd": partial(sosboost.denoise, denoiser="ksvd"),
    "boost -d ksvd": partial(sosboost.boost, denoiser="ksvd"),
    "boost -d ksvd --preset paper": partial(sosboost.boost, denoiser="ksvd", preset="paper"),
}
YARDSTICKS = ("bm3d package", "vapoursynth-bm3dcpu, step 4, range 12", "OpenCV NLM", UNTRAINED)


def measure(
    programs: dict[str, Denoise], paths: list[Path], sigma: float
) -> dict[str, tuple[float, float]]:
    """Mean PSNR and CPU seconds a megapixel. Programs take turns, so that drift hits all alike."""
    scores, seconds, pixels = {name: [] for name in programs}, dict.fromkeys(programs, 0.0), 0
    for path in paths:
        clean = np.asarray(Image.open(path).convert("L"))[..., None]
        noisy = add_noise(clean[None], sigma, 0, path.name)[0, ..., 0]
        for name, denoise in programs.items():
            if name in OURS or not pixels:  # Another picture's settings may need other kernels.
                denoise(noisy[::4, ::4].copy(), sigma)
            started = time.process_time()
            result = denoise(noisy, sigma)
            seconds[name] += time.process_time() - started
            scores[name].append(psnr(clean, result[..., None], 255))
        pixels += clean.size
    return {name: (float(np.mean(scores[name])), seconds[name] / pixels * 1e6) for name in programs}


def plot(results: dict[str, tuple[float, float]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((9, 5), layout="constrained")
    axes = figure.subplots()
    for label, names, marker in (("sosboost", OURS, "o"), ("peers", PEERS, "s")):
        points = {name: results[name][::-1] for name in names if name in results}
        axes.plot(*zip(*points.values(), strict=True), marker, label=label)
        for name, point in points.items():
            offset = (6, -3 if label == "sosboost" else 2)
            axes.annotate(name, point, offset, textcoords="offset points", fontsize=8)
    axes.set(xscale="log", xlabel="CPU seconds a megapixel", ylabel="PSNR, dB")
    axes.set_xlim(right=3 * axes.get_xlim()[1])
    axes.legend(loc="lower right")
    axes.grid(alpha=0.3)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)


@click.command(help=__doc__)
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--sigma", default=25.0, show_default=True)
@click.option("--only", multiple=True, help="Run the programs whose names match this expression.")
@click.option("--plot", "picture", type=click.Path(path_type=Path), help="Draw PSNR against time.")
def main(folder: Path, sigma: float, only: tuple[str, ...], picture: Path | None) -> None:
    programs = {name: partial(run, data_range=255, jobs=1) for name, run in OURS.items()}
    for name, load in PEERS.items():
        try:
            programs[name] = load()
        except ImportError as error:
            click.echo(f"{name} is left out: {error}", err=True)
    programs = {name: run for name, run in programs.items() if re.search("|".join(only), name)}
    with threadpool_limits(1):
        results = measure(programs, sorted(folder.glob("*.png")), sigma)
    peers = [name for name in YARDSTICKS if name in results]
    print_table(["Program", "PSNR, dB", "CPU s/MP", *(f"Speed over {name}" for name in peers)])
    for name, (score, cost) in results.items():
        ratios = (f"{results[peer][1] / cost:.3g}" for peer in peers)
        print_row(name, "" if name == UNTRAINED else score, cost, *ratios)
    if picture:
        plot({name: result for name, result in results.items() if name != UNTRAINED}, picture)


if __name__ == "__main__":
    main()
