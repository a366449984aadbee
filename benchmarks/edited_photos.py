"""Blind `boost` on real noisy photos after ordinary edits, beside the best of several given sigmas.

FOLDERS hold colour pairs NAME_real (noisy) and NAME_mean (reference). Gains are over the noisy
picture, in dB.
"""

import warnings
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import click
import numpy as np
from numpy.typing import NDArray
from PIL import Image

import sosboost
from benchmarks.edits import EDITS, Edit
from benchmarks.runs import print_row, print_table

SIDE = 256
GIVEN = (1.5, 2.3, 3.4)
"""The sigmas to try, as multiples of the noise's true deviation. Coarse noise needs over one."""


class Trial(NamedTuple):
    name: str
    gain: float
    best_given: float

    @property
    def lead(self) -> float:
        return self.gain - self.best_given


def trial_of(path: Path, edit: Edit) -> Trial:
    twin = path.with_name(path.name.replace("_real.", "_mean."))
    noisy, reference = (
        edit(np.asarray(Image.open(one).convert("RGB"))[:SIDE, :SIDE], one == path)
        for one in (path, twin)
    )
    noise = noisy - reference.astype(float)

    def gain(result: NDArray) -> float:
        return float(
            10 * np.log10(np.mean(noise**2) / np.mean((result.clip(0, 255) - reference) ** 2))
        )

    deviation = np.sqrt(np.mean(noise[noise.any(axis=2)] ** 2))
    with warnings.catch_warnings(action="ignore"):
        given = (sosboost.denoise(noisy, factor * deviation, channel_axis=-1) for factor in GIVEN)
        blind = sosboost.boost(noisy, channel_axis=-1)
        return Trial(path.stem.removesuffix("_real"), gain(blind), max(map(gain, given)))


@click.command(help=__doc__)
@click.argument("folders", nargs=-1, required=True, type=click.Path(exists=True, path_type=Path))
@click.option("--every", default=1, help="Take only every Nth pair of each folder.")
@click.option("--first", default=0, help="Start at this pair, so as to hold others out.")
def main(folders: tuple[Path, ...], every: int, first: int) -> None:
    paths = [p for folder in folders for p in sorted(folder.glob("*_real.*"))[first::every]]
    print_table(
        ["Edit", "Mean gain", "With the best given sigma", "Least gain", "Least lead", "On"]
    )
    for edit in EDITS:
        trials = [trial_of(path, edit) for path in paths]
        gains, worst = [one.gain for one in trials], min(trials, key=lambda one: one.lead)
        given = fmean(one.best_given for one in trials)
        print_row(edit.__name__, fmean(gains), given, min(gains), worst.lead, worst.name)


if __name__ == "__main__":
    main()
