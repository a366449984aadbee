"""Train the learned step (sosboost/boosting/networks/*.onnx). Run it again to carry on.

One network learns gray and colour on noise of a known kind. A copy for each then learns on, with
the blind estimate's own mistakes and with stacks mixed in, and last in integers. The network
for photos is the colour one, pruned and trained on. WORK keeps the examples and the checkpoints.
Each network is installed with a record beside it, whose command makes it again.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import click
import numpy as np
import torch

from sosboost.boosting.learned import network_file
from sosboost.compute import threads
from training.draws import Random
from training.provenance import CpuClock, Provenance, digest, file_at
from training.scenes import split_photos
from training.step.examples import (
    clean_photo,
    estimated_noise,
    known_noise,
    microscope_stack,
    photo_noise,
    stack_noise,
    unusual_scene,
)
from training.step.export import export
from training.step.fitting import fit, mean_gain
from training.step.integers import IntegerNetwork
from training.step.network import StepNetwork
from training.step.pools import Batch, Pool, joined
from training.step.pruning import pruned
from training.step.shipped import network_in

_RATE, _WARM_UP = 1e-3, 200
_FIRST_STEPS, _STEADY_STEPS, _TRUNK_STEPS = 4000, 12000, 19500
_SLOWED = 0.6  # The share of the rate that is left where the copies part.
_INTEGER_RATE = 0.4  # As a share of the first rate.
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
    tuning_rate: float = 0.15
    """For a network that is trained already, as a share of the first rate."""
    caution: float = 0.4


GRAY = Branch(
    "gray",
    1,
    {"known": 2400, "blind": 1300, "unusual": 400, "stack": 300, "microscope": 500, "clean": 200},
    {"known": 0.5, "blind": 0.26, "unusual": 0.05, "stack": 0.06, "microscope": 0.1, "clean": 0.03},
    16500,
    12000,
    tuning_rate=0.08,
)
COLOUR = Branch(
    "colour",
    3,
    {"known": 2000, "blind": 2600, "unusual": 150, "stack": 150},
    {"known": 0.34, "blind": 0.58, "unusual": 0.03, "stack": 0.05},
    6000,
    12000,
)
PHOTO = Branch(
    "photo",
    3,
    {"blind": 3200, "things": 800, "raw": 600},
    {"blind": 0.68, "things": 0.19, "raw": 0.13},
    0,
    9000,
    tuning_rate=0.3,
    caution=0.2,
)
BRANCHES = {branch.name: branch for branch in (GRAY, COLOUR, PHOTO)}
_HELD_OUT = 60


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
            "things": partial(photo_noise, subject="things"),
            "raw": partial(photo_noise, subject="raw"),
            "microscope": microscope_stack,
            "stack": stack_noise,
            "clean": clean_photo,
        }[kind]
        stem = self.work / f"{branch.name}-{kind}{'-held-out' if held_out else ''}"
        count = _HELD_OUT if held_out else branch.examples[kind]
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

        def draw(random: Random, _step: int) -> Batch:
            chosen = random.choice(len(pools), _CROPS, p=list(branch.shares.values()))
            return joined([pools[at].crops(1, _CROP, random) for at in chosen])

        return draw, self.checks(branch)

    def checks(self, branch: Branch) -> dict[str, Pool]:
        return {kind: self.pool(branch, kind, True) for kind in branch.shares if kind != "unusual"}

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
        colour = network_in(network_file(COLOUR.name).read_bytes(), COLOUR.channels)
        rates = _steady(PHOTO.integer_steps) * np.linspace(_INTEGER_RATE, 0, PHOTO.integer_steps)
        checkpoint = self.work / f"{PHOTO.name}.pt"
        return fit(checkpoint, pruned(colour), rates, *self.mixture(PHOTO), PHOTO.caution)

    def tuned(self, branch: Branch, model: bytes, steps: int) -> IntegerNetwork:
        """The last stage alone, on a network that has shipped."""
        rates = _steady(steps) * np.linspace(branch.tuning_rate, 0, steps)
        start = network_in(model, branch.channels)
        checkpoint = self.work / f"{branch.name}-tuned.pt"
        return fit(checkpoint, start, rates, *self.mixture(branch), branch.caution)

    def trained(self, branch: Branch, start: str | None, steps: int) -> tuple[IntegerNetwork, str]:
        """The network, and in words what it started from."""
        if start:
            model = file_at(start, network_file(branch.name))
            words = f"{branch.name}.onnx of commit {start}, sha256 {digest(model)}"
            return self.tuned(branch, model, steps), words
        if branch is PHOTO:
            model = network_file(COLOUR.name).read_bytes()
            return self.for_photos(), f"{COLOUR.name}.onnx, sha256 {digest(model)}"
        return self.in_integers(branch, self.branch(branch, self.trunk())), "nothing"


def _steady(steps: int) -> np.ndarray:
    return _RATE * np.minimum(np.arange(1, steps + 1) / _WARM_UP, 1)


@click.command(help=__doc__)
@click.argument("work", type=click.Path(file_okay=False, path_type=Path))
@click.argument("folders", nargs=-1, required=True, type=click.Path(exists=True, path_type=Path))
@click.option("--only", type=click.Choice(list(BRANCHES)), help="Train one of the networks.")
@click.option("--start", metavar="COMMIT", help="Train that commit's networks on.")
@click.option("--steps", default=4000, show_default=True, help="How long to train them on.")
def main(
    work: Path, folders: tuple[Path, ...], only: str | None, start: str | None, steps: int
) -> None:
    torch.set_num_threads(1)
    photos, held_out = split_photos(folders)
    options = [f"--only {only}"] if only else []
    options += [f"--start {start} --steps {steps}"] if start else []
    provenance = Provenance.of("training.step", folders, [*photos, *held_out], *options)
    training = Training(provenance.work_folder(work), photos, held_out)
    clock = CpuClock(training.work)
    click.get_current_context().call_on_close(clock.save)
    with threads.budget(1):
        for branch in [BRANCHES[only]] if only else BRANCHES.values():
            network, origin = training.trained(branch, start, steps)
            checks = training.checks(branch).items()
            gains = {kind: round(mean_gain(network, pool), 3) for kind, pool in checks}
            export(network, branch.name)
            weights = network_file(branch.name)
            provenance.write_record(weights, origin, clock.save(), held_out_gain_db=gains)


if __name__ == "__main__":
    main()
