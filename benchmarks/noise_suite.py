"""Blind denoising on seeded simulated cases, beside the best of several given sigmas.

FOLDERS hold clean photos; only those held out from fitting are used. One case in eight shows a kind
of scene that nothing was fitted on.
"""

import warnings
from collections.abc import Callable
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import click
import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw

import sosboost
from benchmarks import strangers
from benchmarks.runs import print_row, print_table
from sosboost.errors import SceneWarning
from training import noises
from training.cases import Case, draw_case, gain_of
from training.scenes import split_photos

SIDE = 160
WORST = 10
GIVEN = (0.7, 1.0, 1.5, 2.5)
"""The sigmas to try, as multiples of the noise's true deviation."""


class Trial(NamedTuple):
    number: int
    case: Case
    result: NDArray
    gain: float
    best_given: float
    warnings: list[str]
    may_be_texture: bool


def case_numbered(number: int, photos: list[Path], seed: int) -> Case:
    random = np.random.default_rng([seed, number, *b"suite"])
    if number % 8:
        return draw_case(photos, SIDE, random)
    scene = strangers.SCENES[number // 8 % len(strangers.SCENES)]
    kind = random.choice([noises.white, noises.deep_sensor, noises.correlated, noises.clean])
    return Case(*kind(scene(SIDE, random), random), (kind.__name__, "stranger", scene.__name__))


def trial_of(number: int, case: Case, run: Callable[..., NDArray], given: bool) -> Trial:
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = run(case.noisy, channel_axis=-1)
    sigmas = np.std(case.noisy - case.reference) * np.array(GIVEN if given else [])
    with warnings.catch_warnings(action="ignore"):
        rivals = [gain_of(case, sosboost.denoise(case.noisy, s, channel_axis=-1)) for s in sigmas]
    said = [str(warning.message) for warning in caught]
    doubted = any(warning.category is SceneWarning for warning in caught)
    best_given = max(rivals, default=np.nan)
    return Trial(number, case, result, gain_of(case, result), best_given, said, doubted)


def sheet_of(trials: list[Trial]) -> Image.Image:
    """A column for each trial: the reference, the noisy image and the result."""
    sheet = Image.new("RGB", (SIDE * len(trials), 3 * SIDE))
    for column, trial in enumerate(trials):
        low, high = np.quantile(trial.case.noisy, [0.002, 0.995])
        for row, image in enumerate((trial.case.reference, trial.case.noisy, trial.result)):
            shown = np.clip((image - low) / (high - low or 1) * 255, 0, 255).astype(np.uint8)
            sheet.paste(Image.fromarray(shown.squeeze()), (column * SIDE, row * SIDE))
        ImageDraw.Draw(sheet).text(
            (column * SIDE + 2, 2), f"{trial.number}: {trial.gain:+.2f}", "red"
        )
    return sheet


@click.command(help=__doc__)
@click.argument("folders", nargs=-1, required=True, type=click.Path(exists=True, path_type=Path))
@click.option("--cases", default=300, show_default=True)
@click.option("--seed", default=0, show_default=True)
@click.option("--command", type=click.Choice(["denoise", "boost"]), default="denoise")
@click.option("--given/--no-given", default=True, help="Try given sigmas too, which takes longer.")
@click.option("--sheet", type=click.Path(path_type=Path), help="A picture of the worst cases.")
def main(
    folders: tuple[Path, ...], cases: int, seed: int, command: str, given: bool, sheet: Path | None
) -> None:
    photos, run = split_photos(folders)[1], getattr(sosboost, command)
    trials = [trial_of(n, case_numbered(n, photos, seed), run, given) for n in range(cases)]
    print_table(["Cases", "Count", "Mean gain, dB", "With the best given sigma", "Least gain"])
    for label in ["all", *sorted({label for trial in trials for label in trial.case.labels})]:
        some = [trial for trial in trials if label in ("all", *trial.case.labels)]
        gains = [trial.gain for trial in some]
        print_row(label, len(some), fmean(gains), fmean(t.best_given for t in some), min(gains))
    losses = [trial for trial in trials if trial.gain < -1]
    silent = [trial for trial in losses if not trial.warnings]
    doubted = [trial for trial in trials if trial.may_be_texture]
    print(f"\n{len(losses)} cases lose over 1 dB, {len(silent)} of them with no warning.")
    print(f"{len(doubted)} cases draw the warning that texture may have been taken for noise.")
    worst = sorted(trials, key=lambda trial: trial.gain)[:WORST]
    print()
    print_table(["Case", "Made of", "Gain, dB", "With the best given sigma", "Warnings"])
    for trial in worst:
        made = " ".join(trial.case.labels)
        print_row(trial.number, made, trial.gain, trial.best_given, len(trial.warnings))
    if sheet:
        sheet_of(worst).save(sheet)


if __name__ == "__main__":
    main()
