"""Examples are made once, kept on disk, and cropped and flipped into batches."""

from collections.abc import Callable, Iterable
from itertools import chain, islice
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from sosboost.boosting.step_inputs import VIEWS
from training.draws import Random
from training.step.examples import SIDE, Example

Batch = tuple[Tensor, Tensor, Tensor, Tensor]
"""Views, conditions, the right correction, and each channel's weight."""


class Pool:
    def __init__(
        self, stem: Path, count: int, channels: int, make: Callable[[Random], Iterable[Example]]
    ) -> None:
        """Open the pool at `stem`, whose name is its seed; make it first if need be."""
        planes_file, facts_file = stem.with_suffix(".npy"), stem.with_suffix(".npz")
        if not facts_file.exists():
            shape = (count, channels, VIEWS + 1, SIDE, SIDE)
            planes = np.lib.format.open_memmap(planes_file, "w+", np.float16, shape)
            facts = []
            seeds = ([seed, *stem.name.encode()] for seed in range(1 << 30))
            made = chain.from_iterable(make(np.random.default_rng(seed)) for seed in seeds)
            for index, example in enumerate(islice(made, count)):
                planes[index] = np.clip(example.planes, -100, 100)
                facts.append(example[1:])
            planes.flush()
            conditions, weights = (np.array(part, np.float32) for part in zip(*facts, strict=True))
            np.savez(facts_file, conditions=conditions, weights=weights)
        self.planes = np.load(planes_file)
        with np.load(facts_file) as facts:
            self.conditions, self.weights = facts["conditions"], facts["weights"]

    def __len__(self) -> int:
        return len(self.planes)

    def whole(self, index: int) -> Batch:
        return self._batch(self.planes[index : index + 1], [index])

    def crops(self, count: int, side: int, random: Random) -> Batch:
        chosen, crops = random.integers(len(self), size=count), []
        for index in chosen:
            top, left = random.integers(0, SIDE - side + 1, 2)
            crop = self.planes[index, ..., top : top + side, left : left + side]
            crop = crop[..., :: random.choice([1, -1]), :: random.choice([1, -1])]
            # Simulated correlated noise has a skew that real noise need not share.
            if self.conditions[index, 0] and random.random() < 0.5:
                crop = -crop
            crops.append(crop.swapaxes(-1, -2) if random.random() < 0.5 else crop)
        return self._batch(np.stack(crops), list(chosen))

    def _batch(self, planes: np.ndarray, chosen: list[int]) -> Batch:
        tensor = torch.from_numpy(np.array(planes)).float()
        facts = (torch.from_numpy(part[chosen]) for part in (self.conditions, self.weights))
        return tensor[:, :, :VIEWS].flatten(1, 2), next(facts), tensor[:, :, VIEWS], next(facts)


def joined(batches: list[Batch]) -> Batch:
    return tuple(torch.cat(parts) for parts in zip(*batches, strict=True))
