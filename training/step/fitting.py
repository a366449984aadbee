"""The training loop. It saves a checkpoint as it goes, and carries on from one."""

import copy
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import click
import numpy as np
import torch
from torch import Tensor, nn

from sosboost.boosting.step_inputs import VIEWS
from training.draws import Random
from training.muon import Muon
from training.step.pools import Batch, Pool

_SAVE_EVERY = 500
_FLUX_WEIGHT = 12.0

Network = TypeVar("Network", bound=nn.Module)


def _fastest_floats() -> torch.autocast:
    """bfloat16 is three times as fast where the CPU has it, and far slower elsewhere."""
    return torch.autocast("cpu", torch.bfloat16, enabled=torch.cpu._is_avx512_bf16_supported())


def _lost_flux(correction: Tensor, batch: Batch) -> Tensor:
    """The squared sum of the error around detail. Least squares alone would dim each spot."""
    views, _, wanted, weights = batch
    near = nn.functional.max_pool2d((views[:, VIEWS - 1 : VIEWS] > 1).float(), 9, 1, 4)[:, 0]
    total = ((correction.float() - wanted)[:, 0] * near).sum((1, 2))
    white = (batch[1][:, 0] == 0).float()  # Correlated noise has a mean of its own there.
    return white * weights[:, 0] * total.square() / (near.sum((1, 2)) + 1) / near[0].numel()


def _size_if_correlated(correction: Tensor, batch: Batch) -> Tensor:
    """A ridge penalty under correlated noise, where the simulator is least like life."""
    _, conditions, _, weights = batch
    return (conditions[:, 0] != 0) * (correction.float().square().mean((2, 3)) * weights).mean(1)


def _relative_errors(correction: Tensor, batch: Batch) -> Tensor:
    _, _, wanted, weights = batch
    return ((correction.float() - wanted).square().mean((2, 3)) * weights).mean(1)


@torch.no_grad()
def mean_gain(network: nn.Module, pool: Pool) -> float:
    """In dB over the first estimates."""
    gains = []
    for batch in map(pool.whole, range(len(pool))):
        with _fastest_floats():
            correction = network(*batch[:2])
        before, after = (_relative_errors(c, batch) + 1e-3 for c in (0 * correction, correction))
        gains.append(10 * float(torch.log10(before / after)))
    return float(np.mean(gains))


def fit(
    checkpoint: Path,
    network: Network,
    rates: np.ndarray,
    draw: Callable[[Random, int], Batch],
    held_out: dict[str, Pool],
    caution: float = 0.4,
) -> Network:
    """Train a copy of `network`, with a step at each of `rates`.

    `caution` shrinks the answers under correlated noise. At 0.4 that costs a twelfth of the gain.
    """
    network = copy.deepcopy(network).to(memory_format=torch.channels_last)
    inner = [p for n, p in network.named_parameters() if p.ndim == 4 and "tail" not in n]
    others = [p for p in network.parameters() if all(p is not q for q in inner)]
    optimisers = [Muon(inner, 0.05), torch.optim.AdamW(others, betas=(0.9, 0.99), fused=True)]
    done = 0
    if checkpoint.exists():
        done, *states = torch.load(checkpoint)
        for part, state in zip([network, *optimisers], states, strict=True):
            part.load_state_dict(state)
    for step in range(done, len(rates)):
        batch = draw(np.random.default_rng([step, *checkpoint.stem.encode()]), step)
        with _fastest_floats():
            correction = network(*batch[:2])
        network.zero_grad()
        loss = _relative_errors(correction, batch) + _FLUX_WEIGHT * _lost_flux(correction, batch)
        (loss + caution * _size_if_correlated(correction, batch)).mean().backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0, foreach=True)
        for optimiser in optimisers:
            optimiser.param_groups[0]["lr"] = float(rates[step])
            optimiser.step()
        if (step + 1) % _SAVE_EVERY == 0 or step + 1 == len(rates):
            states = [part.state_dict() for part in (network, *optimisers)]
            torch.save([step + 1, *states], checkpoint.with_suffix(".part"))
            checkpoint.with_suffix(".part").replace(checkpoint)
            gains = (f"{name} {mean_gain(network, pool):+.3f}" for name, pool in held_out.items())
            click.echo(f"{checkpoint.stem} step {step + 1}, held-out dB: {', '.join(gains)}")
    return network
