"""Fit the network that tells noise from structure (sosboost/noise/network.npz)."""

import pickle
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from sosboost.compute.scale import local_means
from sosboost.noise import network
from sosboost.noise.bands import BAND_MEANS, BAND_RADII, WIDE_BANDS, Pyramid, block_powers
from sosboost.noise.evidence import gather, level_step, observed, value_marks
from sosboost.noise.levels import fit_levels
from sosboost.noise.mosaic import at_half_size, colour_order
from sosboost.noise.windows import sample_windows
from training import noises
from training.cases import Case, draw_case
from training.draws import Random, pick
from training.muon import Muon
from training.scenes import split_photos, varied_photo

WIDTH, SHARED, HIDDEN = 64, 32, 96
WINDOWS = 96
CASES_A_SHARD = 1000
_LOW_COST = 1.4  # Noise that is left in costs more PSNR than as much smoothing too many.
_BAND_SHARES = torch.tensor((BAND_MEANS > 0).mean(axis=1), dtype=torch.float32)

Draw = Callable[[list[Path], int, Random], Case]


class Example(NamedTuple):
    features: NDArray
    members: NDArray
    log_levels: NDArray
    log_bands: NDArray
    by_place: bool


def true_powers(noise: NDArray, floor: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Of noise windows (C, count, 32, 32): their log levels, log bands and mean 63 powers."""
    pyramid = Pyramid.of(noise.astype(np.float32))
    fine = block_powers(pyramid.core, 4).mean(axis=2) + floor[:, None, None]
    wide = block_powers(pyramid.quarter, 8).mean(axis=(1, 2)) + floor[:, None]
    bands = [np.log(wide) @ BAND_MEANS[:WIDE_BANDS].T, np.log(fine.mean(axis=1)) @ BAND_MEANS.T]
    return np.log(fine.mean(axis=2)), np.hstack(bands), fine.mean(axis=1)


def unpacked_mosaic(photos: list[Path], side: int, random: Random) -> Case:
    """A mosaic as the estimate sees it."""
    pair = noises.mosaic(varied_photo(photos, 2 * side, random), random)
    order = colour_order(pair[1][None])
    return Case(*(at_half_size(image[None], order)[0] for image in pair), ())


def examples_of(photos: list[Path], draw: Draw, random: Random) -> Iterator[Example]:
    """One case as the estimate first sees it, and again with its levels evened out."""
    side = pick(random, {40: 2, 64: 4, 104: 10, 144: 54, 192: 24, 256: 6})
    reference, noisy, labels = draw(photos, side, random)
    if random.random() < 0.04:  # Defects are not noise, so the reference has them too.
        damaged = noises.with_hot_pixels(noisy, random)
        reference, noisy = np.where(damaged == noisy, reference, damaged), damaged
    elif random.random() < 0.02:
        noisy = noises.with_stripes(
            noisy, random.uniform(0.2, 1.2) * np.std(noisy - reference), random
        )
    windows = sample_windows(noisy[None], WINDOWS)
    if windows is None:
        return
    corners = np.rint(windows.places * side - 16).astype(int)
    truth = replace(windows, pixels=np.array(
        [reference[top : top + 32, left : left + 32].transpose(2, 0, 1) for top, left in corners]
    ))  # fmt: skip
    marks, step, members = value_marks(windows), level_step(windows), network.memberships(windows)
    uneven, filled = "by_place" in labels, np.resize(np.arange(len(windows)), WINDOWS)

    def example(planes: NDArray, clean: NDArray, opponent: bool) -> tuple[Example, NDArray]:
        found = gather(planes, marks, step, opponent)
        logs, bands, _ = true_powers(
            (planes - clean) / found.unit[:, None, None, None], found.floor
        )
        parts = (part[:, filled].astype(np.float16) for part in (found.features, members, logs))
        made = Example(*parts, bands.astype(np.float16), uneven and not opponent)
        return made, logs + 2 * np.log(found.unit)[:, None]

    first, logs = example(*(w.pixels.swapaxes(0, 1) for w in (windows, truth)), opponent=False)
    yield first
    errors, shape = np.full_like(logs, 0.2), (side, side) if uneven else None
    levels = fit_levels(windows, logs, errors, local_means(noisy[None]), shape)
    if not levels.uniform:
        yield example(levels.whitened(windows), levels.whitened(truth), opponent=True)[0]


def shard(path: Path, photos: list[Path], draw: Draw = draw_case) -> list[Example]:
    """The examples kept at `path`, whose name is their seed; they are made if need be."""
    if not path.exists():
        seeds = ([index, *path.stem.encode()] for index in range(CASES_A_SHARD))
        made = [
            tuple(e)
            for seed in seeds
            for e in examples_of(photos, draw, np.random.default_rng(seed))
        ]
        path.with_suffix(".part").write_bytes(pickle.dumps(made))
        path.with_suffix(".part").replace(path)
    return [Example(*fields) for fields in pickle.loads(path.read_bytes())]


def by_channels(examples: list[Example]) -> list[list[Tensor]]:
    """The gray examples stacked field by field, and then the colour ones."""
    groups = ([e for e in examples if len(e.features) == channels] for channels in (1, 3))
    return [[torch.from_numpy(np.array(f)) for f in zip(*group, strict=True)] for group in groups]


def new_layers(features: int) -> nn.ModuleDict:
    blocks = {"embed": (features, WIDTH), "colour": (2 * WIDTH, WIDTH), "window": (WIDTH, 2)}
    blocks["image"] = (4 * WIDTH, len(BAND_RADII) + 1)
    sizes = {"pool0": (WIDTH, 1), "pool1": (WIDTH, 1)}
    for turn in range(network.ROUNDS):
        blocks[f"round{turn}"] = (WIDTH + len(network.GROUPS) * SHARED, WIDTH)
        sizes |= {f"share{turn}": (WIDTH, SHARED), f"trust{turn}": (SHARED, 1)}
    for name, (inputs, outputs) in blocks.items():
        sizes |= {f"{name}_hidden": (inputs, HIDDEN), f"{name}_out": (HIDDEN, outputs)}
        sizes[f"{name}_direct"] = (inputs, outputs)
    return nn.ModuleDict({name: nn.Linear(*size) for name, size in sizes.items()})


def regret(features: Tensor, levels: Tensor, bands: Tensor, off: Tensor) -> Tensor:
    """The log of the error that a shrinking denoiser leaves, if told band powers `off` the truth.

    Too much smoothing costs little on a plain picture and a lot on a detailed one.
    """
    seen, unit, floor = (logs.exp() for logs in observed(features))
    local = levels - levels.exp().mean(-1, keepdim=True).log()
    noise = torch.minimum((bands[..., None, WIDE_BANDS:] + local[..., None]).exp(), seen)

    def error(assumed: Tensor) -> Tensor:
        removed = torch.tanh(1.3 * assumed / seen)
        left = removed**2 * (seen - noise) + ((1 - removed) ** 2 + 0.03) * noise
        unnoticed = 150 * floor + 1e-3
        return (((left @ _BAND_SHARES).mean(-1) + unnoticed) * unit**2).sum(-1).log()

    truth = (bands[..., None, WIDE_BANDS:] + local[..., None]).exp()
    return error(truth * off[..., None, WIDE_BANDS:].clamp(max=20).exp()) - error(truth)


def losses(layers: nn.ModuleDict, batch: list[Tensor]) -> Tensor:
    """Of the windows' levels, the bands, whether the level varies by place, and the result."""
    features, members, levels, bands, by_place = (part.float() for part in batch)
    ops = network.Operations(
        lambda name, inputs: layers[name](inputs),
        torch.matmul,
        torch.exp,
        lambda p: torch.cat(p, -1),
    )
    with torch.autocast("cpu", torch.bfloat16):
        windows, image = (part.float() for part in network.forward(ops, features, members))
    miss, doubt = (windows[..., 0] - levels).abs(), windows[..., 1].clamp(-4, 2)
    # The likelihood of a Laplace distribution, weighted so that hard cases are not given up on.
    level_loss = (miss * (-doubt).exp() + doubt) * (doubt.detach() / 2).exp()
    off = image[..., :-1] - bands
    # Bands that hold next to none of the noise hardly matter.
    matter = 0.25 + ((bands - bands[..., WIDE_BANDS:].amax(-1, keepdim=True)) / 4).exp().clamp(
        max=1
    )
    band_loss = torch.where(off < 0, -_LOW_COST * off, off) * matter
    place_loss = nn.functional.binary_cross_entropy_with_logits(image[..., -1].mean(1), by_place)
    return torch.stack(
        [
            level_loss.mean(),
            band_loss.mean(),
            place_loss,
            regret(features, levels, bands, off).mean(),
        ]
    )


def fit(examples: list[Example], held_out: list[Example], steps: int) -> nn.ModuleDict:
    torch.manual_seed(0)
    groups, checks = by_channels(examples), by_channels(held_out)
    layers = new_layers(examples[0].features.shape[-1])
    inner = [p for p in layers.parameters() if p.ndim == 2 and len(p) >= SHARED]
    others = [p for p in layers.parameters() if all(p is not q for q in inner)]
    optimisers = [Muon(inner, 0.1), torch.optim.AdamW(others, weight_decay=0.05, fused=True)]
    for step in range(steps):
        layers.zero_grad()
        for group, count in zip(groups, (10, 6), strict=True):
            chosen, some = torch.randint(len(group[0]), (count,)), torch.randperm(WINDOWS)[:64]
            batch = [part[chosen][:, :, some] for part in group[:3]] + [
                p[chosen] for p in group[3:]
            ]
            (losses(layers, batch) @ torch.tensor([0.5, 1, 0.4, 1.5])).backward()
        nn.utils.clip_grad_norm_(layers.parameters(), 1.0, foreach=True)
        for optimiser in optimisers:
            optimiser.param_groups[0]["lr"] = 3e-3 * min((step + 1) / 100, 1 - step / steps)
            optimiser.step()
        if (step + 1) % (steps // 3) == 0:
            with torch.no_grad():
                scores = [
                    losses(layers, [p[:250] for p in g]).numpy().round(3) for g in checks + groups
                ]
            click.echo(f"step {step + 1}: held-out gray, colour {scores[:2]}; fitted {scores[2:]}")
    return layers


@click.command(help=__doc__)
@click.argument("work", type=click.Path(file_okay=False, path_type=Path))
@click.argument("folders", nargs=-1, required=True, type=click.Path(exists=True, path_type=Path))
@click.option("--shards", default=18, help=f"Of {CASES_A_SHARD} cases each.")
@click.option("--steps", default=22000)
def main(work: Path, folders: tuple[Path, ...], shards: int, steps: int) -> None:
    torch.set_num_threads(1)
    work.mkdir(parents=True, exist_ok=True)
    photos, held_out = split_photos(folders)
    examples = [e for index in range(shards) for e in shard(work / f"noise-{index}.pickle", photos)]
    examples += shard(work / "noise-mosaics.pickle", photos, unpacked_mosaic)
    layers = fit(examples, shard(work / "noise-held-out.pickle", held_out), steps)
    stacked = {name: torch.vstack([one.weight.T, one.bias]) for name, one in layers.items()}
    np.savez(network.WEIGHTS_FILE, **{k: v.detach().half().numpy() for k, v in stacked.items()})


if __name__ == "__main__":
    main()
