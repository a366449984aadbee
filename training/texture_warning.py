"""Fit the warning that texture may have been taken for noise.

Simulated cases are denoised with no options, and a small network learns from the estimate's signs
which of them came out worse than they went in. It is sosboost/noise/estimate/texture.npz.
"""

import pickle
import warnings
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import click
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

import sosboost
from sosboost.noise.estimate.texture import FARTHEST_SIGN, WEIGHTS_FILE
from sosboost.restore import survey
from training.cases import Case, draw_case, gain_of
from training.draws import Random
from training.provenance import CpuClock, Provenance
from training.scenes import split_photos

SIDE = 160
CASES_A_SHARD = 250
_TEXTURES_COUNT = 4  # Each is drawn as often as so many photos, as most losses are on them.
# Losses need detail that is stronger than the noise, so most plainer cases are passed over.
_BUSY, _PLAIN_CASES_KEPT = 1.5, 0.2
_LOSS, _SOFTNESS = -0.7, 0.6  # In dB: the gain that counts as half a loss, and how fast that fades.
_NETWORKS, _HIDDEN, _STEPS, _BATCH, _RATE = 4, 32, 800, 128, 3e-3


class Example(NamedTuple):
    signs: NDArray
    gain: float


def example_of(case: Case) -> Example | None:
    """None if the estimate found no noise, or did not come from one reading of the network."""
    with (
        mock.patch.object(survey, "may_be_texture", return_value=False) as asked,
        warnings.catch_warnings(action="ignore"),
    ):
        gain = gain_of(case, sosboost.denoise(case.noisy, preset="fast", channel_axis=-1, jobs=1))
    signs = asked.call_args.args[0].signs_of_texture if asked.called else None
    return Example(signs[0], gain) if signs is not None and len(signs) == 1 else None


def telling_case(photos: list[Path], random: Random) -> Case:
    while True:
        case = draw_case(photos, SIDE, random)
        detail, noise = np.diff(case.reference, axis=0).std(), np.std(case.noisy - case.reference)
        if detail > _BUSY * noise or random.random() < _PLAIN_CASES_KEPT:
            return case


def shard(path: Path, photos: list[Path]) -> list[Example]:
    """The examples kept at `path`, whose name is their seed; they are made if need be."""
    if not path.exists():
        seeds = ([index, *path.stem.encode()] for index in range(CASES_A_SHARD))
        made = (example_of(telling_case(photos, np.random.default_rng(seed))) for seed in seeds)
        path.write_bytes(pickle.dumps([tuple(example) for example in made if example]))
    return [Example(*fields) for fields in pickle.loads(path.read_bytes())]


def weighted(photos: list[Path]) -> list[Path]:
    textures = [path for path in photos if path.parent.name == "texture"]
    return photos + (_TEXTURES_COUNT - 1) * textures


def fitted(signs: Tensor, losses: Tensor, seed: int) -> tuple[NDArray, NDArray]:
    """The hidden and the output layer, each with its bias as the last row."""
    torch.manual_seed(seed)
    hidden, output = nn.Linear(signs.shape[1], _HIDDEN), nn.Linear(_HIDDEN, 1)
    network = nn.Sequential(nn.Dropout(0.3), hidden, nn.ReLU(), output)
    optimiser = torch.optim.AdamW(network.parameters(), weight_decay=0.1)
    for step in range(_STEPS):
        optimiser.param_groups[0]["lr"] = _RATE * (1 - step / _STEPS)
        batch = torch.randint(len(signs), (_BATCH,))
        optimiser.zero_grad()
        log_odds = network(signs[batch])[:, 0]
        nn.functional.binary_cross_entropy_with_logits(log_odds, losses[batch]).backward()
        optimiser.step()
    first, second = (torch.vstack([one.weight.T, one.bias]).detach() for one in (hidden, output))
    return first.numpy(), second.numpy()[:, 0]


@click.command(help=__doc__)
@click.argument("work", type=click.Path(file_okay=False, path_type=Path))
@click.argument("folders", nargs=-1, required=True, type=click.Path(exists=True, path_type=Path))
def main(work: Path, folders: tuple[Path, ...]) -> None:
    torch.set_num_threads(1)
    known, new = split_photos(folders)
    provenance = Provenance.of("training.texture_warning", folders, [*known, *new])
    work = provenance.work_folder(work)
    clock = CpuClock(work)
    click.get_current_context().call_on_close(clock.save)
    examples = []
    for index in range(10):
        examples += shard(work / f"texture-{index}.pickle", weighted(known))
    # The estimate errs more on the photos that its own network has not seen.
    for index in range(6):
        examples += shard(work / f"texture-new-{index}.pickle", new)
    signs, gains = (np.array(column, np.float32) for column in zip(*examples, strict=True))
    usual, deviation = signs.mean(axis=0), signs.std(axis=0) + np.float32(1e-3)
    inputs = torch.from_numpy(((signs - usual) / deviation).clip(-FARTHEST_SIGN, FARTHEST_SIGN))
    losses = torch.sigmoid(torch.from_numpy((_LOSS - gains) / _SOFTNESS))
    hidden, outputs = zip(*(fitted(inputs, losses, seed) for seed in range(_NETWORKS)), strict=True)
    # Side by side, the networks are one wider network that gives their mean.
    weights, bias = [one[:-1] for one in outputs], sum(one[-1] for one in outputs)
    output = np.append(weights, bias) / _NETWORKS
    np.savez(
        WEIGHTS_FILE, usual=usual, deviation=deviation, hidden=np.hstack(hidden), output=output
    )
    cases = {"all": len(gains), "losing_over_1_db": int(np.sum(gains < -1))}
    provenance.write_record(WEIGHTS_FILE, "nothing", clock.save(), cases=cases)


if __name__ == "__main__":
    main()
