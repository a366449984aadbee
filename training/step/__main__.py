"""Train the learned step (sosboost/boosting/networks/*.onnx). Run it again to carry on.

One network learns gray and colour on noise of a known kind. A copy for each then learns on, with
the blind estimate's own mistakes and with stacks mixed in, and last in integers. The network
for photos is the colour one, pruned and trained on. WORK keeps the examples and the checkpoints.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import click
import numpy as np
import torch

from sosboost.compute import threads
from training.draws import Random
from training.scenes import split_photos
from training.step.examples import (
    estimated_noise,
    known_noise,
    photo_noise,
    stack_noise,
    unusual_scene,
)
from training.step.export import export
from training.step.fitting import fit
from training.step.integers import IntegerNetwork
from training.step.network import BLOCKS, StepNetwork
from training.step.pools import Batch, Pool, joined
from training.step.shipped import shipped_network
from training.step.teaching import KEPT_BLOCKS, mix_in_answers, pruned

_RATE, _WARM_UP = 1e-3, 200
_FIRST_STEPS, _STEADY_STEPS, _TRUNK_STEPS = 4000, 12000, 19500
_SLOWED = 0.6  # The share of the rate that is left where the copies part.
_INTEGER_RATE = 0.4  # As a share of the first rate.
_TUNING_RATE = 0.15  # The same, for a network that is trained already.
_CROP, _CROPS = 80, 6


@dataclass(frozen=True)
class Branch:
    name: str
    channels: int
    examples: dict[str, int]
    """How many there are of each kind."""
    shares: dict[str, float]
    """Of each kind among the crops of a batch."""
    steps: int
    integer_steps: int


GRAY = Branch(
    "gray",
    1,
    {"known": 4000, "blind": 2600, "unusual": 900, "stack": 700},
    {"known": 0.6, "blind": 0.27, "unusual": 0.06, "stack": 0.07},
    16500,
    12000,
)
COLOUR = Branch(
    "colour",
    3,
    {"known": 2000, "blind": 2600, "unusual": 150, "stack": 150},
    {"known": 0.34, "blind": 0.58, "unusual": 0.03, "stack": 0.05},
    6000,
    12000,
)
PHOTO = Branch("photo", 3, {"blind": 6400, "things": 1600}, {"blind": 0.7, "things": 0.3}, 0, 9000)
BRANCHES = {branch.name: branch for branch in (GRAY, COLOUR, PHOTO)}
_HELD_OUT = 50


@dataclass(frozen=True)
class Training:
    work: Path
    photos: list[Path]
    held_out: list[Path]

    def pool(self, branch: Branch, kind: str, held_out: bool = False) -> Pool:
        make = {
            "known": partial(known_noise, correlated=0 if held_out else 0.1),
            "unusual": partial(known_noise, correlated=0.1, draw=unusual_scene),
            "blind": photo_noise if branch is PHOTO else estimated_noise,
            "things": partial(photo_noise, of_things=True),
            "stack": stack_noise,
        }[kind]
        stem = self.work / f"{branch.name}-{kind}{'-held-out' * held_out}"
        count = _HELD_OUT * (4 if branch is PHOTO else 1) if held_out else branch.examples[kind]
        photos = self.held_out if held_out else self.photos
        return Pool(stem, count, branch.channels, partial(make, photos, branch.channels))

    def trunk(self) -> StepNetwork:
        gray, colour = self.pool(GRAY, "known"), self.pool(COLOUR, "known")
        checks = {each.name: self.pool(each, "known", held_out=True) for each in (GRAY, COLOUR)}

        def draw(count: int, side: int, random: Random, _step: int) -> Batch:
            return (gray if random.random() < 0.62 else colour).crops(count, side, random)

        # Small crops get the first steps done sooner.
        torch.manual_seed(0)
        rates = _steady(_FIRST_STEPS)
        first = fit(self.work / "first.pt", StepNetwork(), rates, partial(draw, 8, 64), checks)
        slowing = np.interp(np.arange(_TRUNK_STEPS), [_STEADY_STEPS, _TRUNK_STEPS], [1, _SLOWED])
        rates = _steady(_TRUNK_STEPS) * slowing
        return fit(self.work / "trunk.pt", first, rates, partial(draw, _CROPS, _CROP), checks)

    def mixture(self, branch: Branch) -> tuple[Callable[[Random, int], Batch], dict[str, Pool]]:
        """What draws a copy's batches, and its held-out examples."""
        pools = [self.pool(branch, kind) for kind in branch.shares]
        if branch is PHOTO:
            mix_in_answers(COLOUR.name, pools[0])  # It has not been shown the things.

        def draw(random: Random, _step: int) -> Batch:
            chosen = random.choice(len(pools), _CROPS, p=list(branch.shares.values()))
            return joined([pools[at].crops(1, _CROP, random) for at in chosen])

        checked = (kind for kind in branch.shares if kind != "unusual")
        return draw, {kind: self.pool(branch, kind, True) for kind in checked}

    def branch(self, branch: Branch, trunk: StepNetwork) -> StepNetwork:
        rates = _steady(branch.steps) * np.linspace(_SLOWED, 0, branch.steps)
        return fit(self.work / f"{branch.name}.pt", trunk, rates, *self.mixture(branch))

    def in_integers(self, branch: Branch, real: StepNetwork) -> IntegerNetwork:
        draw, checks = self.mixture(branch)
        network, random = IntegerNetwork(branch.channels), np.random.default_rng(0)
        network.calibrate(real, (draw(random, 0) for _ in range(40)))
        steps = branch.integer_steps
        return fit(
            self.work / f"{branch.name}-integers.pt",
            network,
            _steady(steps) * np.linspace(_INTEGER_RATE, 0, steps),
            lambda random, step: draw(random, branch.steps + step),
            checks,
        )

    def for_photos(self) -> IntegerNetwork:
        steps, start = PHOTO.integer_steps, pruned(shipped_network(COLOUR.name, COLOUR.channels))
        rates = _steady(steps) * np.linspace(_INTEGER_RATE, 0, steps)
        return fit(self.work / f"{PHOTO.name}.pt", start, rates, *self.mixture(PHOTO))

    def tuned(self, branch: Branch, steps: int) -> IntegerNetwork:
        """The last stage alone, on the installed network."""
        rates = _steady(steps) * np.linspace(_TUNING_RATE, 0, steps)
        checkpoint = self.work / f"{branch.name}-tuned.pt"
        kept = {part: len(blocks) for part, blocks in KEPT_BLOCKS.items()}
        shipped = shipped_network(branch.name, branch.channels, kept if branch is PHOTO else BLOCKS)
        return fit(checkpoint, shipped, rates, *self.mixture(branch))


def _steady(steps: int) -> np.ndarray:
    return _RATE * np.minimum(np.arange(1, steps + 1) / _WARM_UP, 1)


@click.command(help=__doc__)
@click.argument("work", type=click.Path(file_okay=False, path_type=Path))
@click.argument("folders", nargs=-1, required=True, type=click.Path(exists=True, path_type=Path))
@click.option("--only", type=click.Choice(list(BRANCHES)), help="Train one of the networks.")
@click.option(
    "--from-shipped", "steps", type=int, help="Train the installed networks on, for so many steps."
)
def main(work: Path, folders: tuple[Path, ...], only: str | None, steps: int | None) -> None:
    torch.set_num_threads(1)
    work.mkdir(parents=True, exist_ok=True)
    training = Training(work, *split_photos(folders))
    with threads.budget(1):
        for name in [only] if only else BRANCHES:
            branch = BRANCHES[name]
            if steps:
                network = training.tuned(branch, steps)
            elif branch is PHOTO:
                network = training.for_photos()
            else:
                network = training.in_integers(branch, training.branch(branch, training.trunk()))
            export(network, name)


if __name__ == "__main__":
    main()
