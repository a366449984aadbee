"""Fit the network that tells noise from structure (sosboost/noise/estimate/network.npz)."""

import io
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

from sosboost.noise.estimate import network
from sosboost.noise.estimate.bands import BAND_MEANS, BAND_RADII, WIDE_BANDS, Pyramid, block_powers
from sosboost.noise.estimate.evidence import gather, level_step, observed, value_marks
from sosboost.noise.estimate.levels import Levels, fit_levels
from sosboost.noise.estimate.mosaic import at_half_size, colour_order
from sosboost.noise.estimate.windows import CORE, Windows, live, survey_windows
from training import cameras, noises, scenes
from training.cases import Case, draw_case
from training.draws import Random, pick
from training.muon import Muon
from training.provenance import CpuClock, Provenance, digest, file_at
from training.scenes import split_photos, varied_photo

WIDTH, SHARED, HIDDEN = 64, 32, 96
WINDOWS = 96
CASES_A_SHARD = 1000
_RATE = 2e-3
_BAND_SHARES = torch.tensor((BAND_MEANS > 0).mean(axis=1), dtype=torch.float32)

Draw = Callable[[list[Path], int, Random], Case]


class Example(NamedTuple):
    features: NDArray
    members: NDArray
    log_levels: NDArray
    calm: NDArray
    log_bands: NDArray
    by_place: bool


def true_powers(noise: NDArray, floor: NDArray, noisy: NDArray) -> tuple[NDArray, NDArray]:
    """Of noise windows (C, count, 32, 32): their log levels, and the `noisy` ones' log bands."""
    pyramid = Pyramid.of(noise.astype(np.float32))
    fine = block_powers(pyramid.core, 4).mean(axis=2) + floor[:, None, None]
    wide = block_powers(pyramid.quarter, 8)[:, noisy].mean(axis=(1, 2)) + floor[:, None]
    bands = np.log(wide) @ BAND_MEANS[:WIDE_BANDS].T, np.log(fine[:, noisy].mean(1)) @ BAND_MEANS.T
    return np.log(fine.mean(axis=2)), np.hstack(bands)


def calm_pixels(case: Case) -> NDArray[np.bool_]:
    """Those that lack the picture's noise: pasted in, burnt out, or drawn with none."""
    reference, noisy, labels, pasted = case
    noise = np.abs(noisy - reference).mean(axis=2)
    if "clean" in labels:
        return (noisy == np.roll(noisy, 1, axis=1)).all(axis=2) & ("jpeg" not in labels)
    burnt = (reference.min(axis=2) > 240) & (noise < 0.3 * noise.mean()) & (noisy.dtype == np.uint8)
    return burnt if pasted is None else burnt | pasted


def any_case(photos: list[Path], side: int, random: Random) -> Case:
    return draw_case(photos, side, random, lost_for_good=True)


def unpacked_mosaic(photos: list[Path], side: int, random: Random) -> Case:
    """A mosaic as the estimate sees it."""
    pair = cameras.mosaic(varied_photo(photos, 2 * side, random), random)
    order = colour_order(pair[1][None])
    return Case(*(at_half_size(image[None], order)[0] for image in pair), ())


def plain_case(photos: list[Path], side: int, random: Random) -> Case:
    """Plain noise on fine detail. These keep the network from taking all grain for noise."""
    subject = pick(random, {"photo": 64, "surface": 18, "text": 4, "pattern": 6, "stars": 8})
    if subject == "photo":
        scene = scenes.photo(photos, side, random, (0.8, 2.5))
    else:
        scene = getattr(scenes, subject)(side, random).clip(0, 255)
    if random.random() < (0.25 if subject == "surface" else 0.6):
        scene = noises.gray(scene)
    elif random.random() < 0.2:  # Unrelated stains.
        others = [draw(side, random) for draw in (scenes.cells, scenes.text)]
        scene = np.dstack([one[..., 1] for one in (scene, *others)])[..., random.permutation(3)]
    kinds = {noises.white: 5, noises.correlated: 2, noises.deep_sensor: 0.5}
    kind = noises.deep_sensor if subject == "stars" else pick(random, kinds)
    pair, labels = kind(scene, random), (kind.__name__,)
    if kind is noises.white and random.random() < 0.35:
        pair, labels = noises.by_place(pair, random), (*labels, "by_place")
    elif kind is noises.correlated and random.random() < 0.7:
        pair, labels = noises.as_jpeg(pair, random, lost_for_good=True), (*labels, "jpeg")
    return Case(*pair, labels)


def examples_of(photos: list[Path], draw: Draw, random: Random) -> Iterator[Example]:
    """One case at each look of the estimate: all over, where it is noisy, and whitened."""
    side = pick(random, {40: 2, 64: 4, 104: 10, 144: 48, 192: 30, 256: 6})
    reference, noisy, labels, _ = case = draw(photos, side, random)
    if random.random() < 0.04:  # Defects are not noise, so the reference has them too.
        damaged = noises.with_hot_pixels(noisy, random)
        reference, noisy = np.where(damaged == noisy, reference, damaged), damaged
    elif random.random() < 0.02:
        noisy = noises.with_stripes(
            noisy, random.uniform(0.2, 1.2) * np.std(noisy - reference), random
        )
    calm_map, uneven = calm_pixels(case)[..., None], "by_place" in labels

    def cut(image: NDArray, windows: Windows) -> Windows:
        corners = np.rint(windows.places * side - 16).astype(int)
        pixels = [image[top : top + 32, left : left + 32] for top, left in corners]
        return replace(windows, pixels=np.array(pixels).transpose(0, 3, 1, 2))

    def is_calm(windows: Windows) -> NDArray[np.bool_]:
        shares = cut(calm_map, windows).pixels[:, 0, CORE, CORE].mean(axis=(1, 2))
        return shares > (0.7 if "clean" in labels else 0.3)

    def example(windows: Windows, levels: Levels | None = None) -> tuple[Example, NDArray]:
        pair = (windows, cut(reference, windows))
        planes, clean = (levels.whitened(w) if levels else w.pixels.swapaxes(0, 1) for w in pair)
        found = gather(planes, value_marks(windows), level_step(windows), bool(levels))
        calm, filled = is_calm(windows), np.resize(np.arange(len(windows)), WINDOWS)
        noise = (planes - clean) / found.unit[:, None, None, None]
        logs, bands = true_powers(noise, found.floor, ~calm | calm.all())
        by_window = (found.features, network.memberships(windows), logs, calm[None])
        parts = (part[:, filled].astype(np.float16) for part in by_window)
        made = Example(*parts, bands.astype(np.float16), uneven and not levels)
        return made, logs + 2 * np.log(found.unit)[:, None]

    def at_most(windows: Windows) -> Windows:
        return windows.only(random.permutation(len(windows))[:WINDOWS])

    surveyed = survey_windows(noisy[None], WINDOWS if case.calm is None else 2 * WINDOWS)
    if surveyed is None or surveyed.constant.all():
        return
    windows = at_most(surveyed.only(~surveyed.constant))
    first, logs = example(windows)
    yield first
    # The estimate misses a few calm windows.
    kept = live(surveyed.only(~is_calm(surveyed) | (random.random(len(surveyed)) < 0.05)))
    if kept is None or len(kept) < 8:
        return
    if len(kept) < 0.95 * (~surveyed.constant).sum():
        second, logs = example(windows := at_most(kept))
        yield second
    errors, shape = np.full_like(logs, 0.2), (side, side) if uneven else None
    levels = fit_levels(windows, logs, errors, windows.brightness, shape)
    if levels.sigma and not levels.uniform:
        yield example(windows, levels)[0]


def shard(path: Path, photos: list[Path], draw: Draw = any_case) -> list[Example]:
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
    blocks = {"embed": (features, WIDTH), "colour": (2 * WIDTH, WIDTH), "window": (WIDTH, 3)}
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
    """Of the windows' levels, which are calm, the bands, variation by place, and the result."""
    features, members, levels, calm, bands, by_place = (part.float() for part in batch)
    ops = network.Operations(
        lambda name, inputs: layers[name](inputs),
        torch.matmul,
        torch.exp,
        lambda p: torch.cat(p, -1),
    )
    windows, image = network.forward(ops, features, members)
    calm_loss = nn.functional.binary_cross_entropy_with_logits(windows[..., 2].mean(1), calm[:, 0])
    miss, doubt = (windows[..., 0] - levels).abs(), windows[..., 1].clamp(-4, 2)
    # The likelihood of a Laplace distribution, weighted so that hard cases are not given up on.
    level_loss = (miss * (-doubt).exp() + doubt) * (doubt.detach() / 2).exp()
    off = image[..., :-1] - bands
    # Bands that hold next to none of the noise hardly matter.
    matter = 0.25 + ((bands - bands[..., WIDE_BANDS:].amax(-1, keepdim=True)) / 4).exp().clamp(
        max=1
    )
    band_loss = off.abs() * matter
    place_loss = nn.functional.binary_cross_entropy_with_logits(image[..., -1].mean(1), by_place)
    return torch.stack(
        [
            level_loss.mean(),
            calm_loss,
            band_loss.mean(),
            place_loss,
            regret(features, levels, bands, off).mean(),
        ]
    )


def layers_in(weights: bytes, features: int) -> nn.ModuleDict:
    """Those of a network that has shipped. An output that it lacks starts at zero."""
    layers = new_layers(features)
    with np.load(io.BytesIO(weights)) as arrays, torch.no_grad():
        for name, layer in layers.items():
            stacked = torch.from_numpy(arrays[name]).float()
            stacked = nn.functional.pad(stacked, (0, layer.out_features - stacked.shape[1]))
            layer.weight[...], layer.bias[...] = stacked[:-1].T, stacked[-1]
    return layers


def fit(
    layers: nn.ModuleDict, examples: list[Example], held_out: list[Example], steps: int
) -> dict[str, list[float]]:
    """Return the losses on the held-out examples."""
    groups, checks = by_channels(examples), by_channels(held_out)
    inner = [p for p in layers.parameters() if p.ndim == 2 and len(p) >= SHARED]
    others = [p for p in layers.parameters() if all(p is not q for q in inner)]
    optimisers = [Muon(inner, 0.1), torch.optim.AdamW(others, weight_decay=0.05, fused=True)]
    for step in range(steps):
        layers.zero_grad()
        for group, count in zip(groups, (9, 7), strict=True):
            chosen, some = torch.randint(len(group[0]), (count,)), torch.randperm(WINDOWS)[:64]
            batch = [part[chosen][:, :, some] for part in group[:4]] + [
                p[chosen] for p in group[4:]
            ]
            (losses(layers, batch) @ torch.tensor([0.6, 1, 1, 0.4, 2.5])).backward()
        nn.utils.clip_grad_norm_(layers.parameters(), 1.0, foreach=True)
        for optimiser in optimisers:
            optimiser.param_groups[0]["lr"] = _RATE * min((step + 1) / 100, 1 - step / steps)
            optimiser.step()
        if (step + 1) % (steps // 3) == 0:
            with torch.no_grad():
                scores = [
                    losses(layers, [p[:250] for p in g]).numpy().round(3) for g in checks + groups
                ]
            click.echo(f"step {step + 1}: held-out gray, colour {scores[:2]}; fitted {scores[2:]}")
    return {"gray": scores[0].tolist(), "colour": scores[1].tolist()}


@click.command(help=__doc__)
@click.argument("work", type=click.Path(file_okay=False, path_type=Path))
@click.argument("folders", nargs=-1, required=True, type=click.Path(exists=True, path_type=Path))
@click.option("--shards", default=22, help=f"Of {CASES_A_SHARD} cases each.")
@click.option("--steps", default=22000)
@click.option("--start", metavar="COMMIT", help="Train that commit's network on.")
def main(work: Path, folders: tuple[Path, ...], shards: int, steps: int, start: str | None) -> None:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    photos, held_out = split_photos(folders)
    options = [f"--shards {shards} --steps {steps}", *([f"--start {start}"] if start else [])]
    provenance = Provenance.of("training.noise_network", folders, [*photos, *held_out], *options)
    work = provenance.work_folder(work)
    clock = CpuClock(work)
    click.get_current_context().call_on_close(clock.save)
    examples = [e for index in range(shards) for e in shard(work / f"noise-{index}.pickle", photos)]
    for index in range(shards // 3):
        examples += shard(work / f"noise-plain-{index}.pickle", photos, plain_case)
    for index in range(shards // 7):
        examples += shard(work / f"noise-mosaics-{index}.pickle", photos, unpacked_mosaic)
    features = examples[0].features.shape[-1]
    if start:
        weights = file_at(start, network.WEIGHTS_FILE)
        layers = layers_in(weights, features)
        origin = f"{network.WEIGHTS_FILE.name} of commit {start}, sha256 {digest(weights)}"
    else:
        layers, origin = new_layers(features), "nothing"
    scores = fit(layers, examples, shard(work / "noise-held-out.pickle", held_out), steps)
    stacked = {name: torch.vstack([one.weight.T, one.bias]) for name, one in layers.items()}
    np.savez(network.WEIGHTS_FILE, **{k: v.detach().half().numpy() for k, v in stacked.items()})
    provenance.write_record(network.WEIGHTS_FILE, origin, clock.save(), held_out_losses=scores)


if __name__ == "__main__":
    main()
