"""Seeded cases: a scene, a kind of noise, and what else befell the picture."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from training import cameras, edits, noises, scenes
from training.draws import Random, log_uniform, pick

_EVERYDAY = {"photo": 76, "text": 4, "shapes": 3, "pattern": 13, "stars": 2, "cells": 2}
_EVERYDAY |= {"surface": 6}
_PHOTOGRAPHED = {"photo": 86, "text": 2, "pattern": 2, "shapes": 8, "stars": 1, "surface": 5}
# For each kind of noise: how often it is drawn, how often in colour, and on which scenes.
_KINDS = {
    cameras.camera: (44, 0.7, _PHOTOGRAPHED),
    noises.white: (24, 0.3, _EVERYDAY),
    noises.microscope: (15, 0.06, {"photo": 35, "cells": 60, "stars": 5}),
    noises.deep_sensor: (7, 0.1, {"photo": 20, "cells": 15, "stars": 50, "pattern": 15}),
    noises.photon_counts: (4, 0.05, {"photo": 30, "cells": 60, "stars": 10}),
    noises.correlated: (9, 0.4, _EVERYDAY),
    noises.blotches: (2, 1.0, _EVERYDAY),
    noises.speckle: (1, 0.1, _EVERYDAY),
    noises.log_speckle: (2, 0.0, {"photo": 60, "cells": 25, "shapes": 15}),
    noises.render: (2.5, 0.85, {"photo": 90, "shapes": 10}),
    noises.streaks: (3, 0.15, {"photo": 55, "stars": 20, "shapes": 15, "cells": 10}),
    noises.tomography: (1.5, 0.0, {"photo": 40, "shapes": 40, "cells": 20}),
    noises.magnitude: (2, 0.0, {"photo": 40, "shapes": 40, "cells": 20}),
    noises.clean: (20, 0.4, _EVERYDAY | {"text": 8, "pattern": 25, "stars": 4}),
    cameras.mosaic: (1, 1.0, {"photo": 1}),
}
_COMPRESSED = {cameras.camera: 0.45, noises.white: 0.15, noises.correlated: 0.08, noises.clean: 0.2}
_EDITED = {cameras.camera: 0.5, noises.correlated: 0.2, noises.clean: 0.2, noises.white: 0.05}
_PASTED = {cameras.camera: 0.3, noises.correlated: 0.15, noises.clean: 0.15, noises.white: 0.12}
_UNEVEN = {
    noises.white: 0.25,
    noises.correlated: 0.15,
    cameras.camera: 0.05,
    noises.deep_sensor: 0.1,
    noises.streaks: 0.25,
}
# Errors under that of 45 dB count as none, or clean scenes would score infinity.
_CLEAN = 255**2 / 10**4.5


class Case(NamedTuple):
    """`reference` and `noisy` are (side, side, C). `labels` say how they were made."""

    reference: NDArray
    noisy: NDArray
    labels: tuple[str, ...]
    calm: NDArray[np.bool_] | None = None
    """(side, side): where a calmer picture was pasted in."""


def draw_case(
    photos: list[Path],
    side: int,
    random: Random,
    channels: int | None = None,
    lost_for_good: bool = False,
) -> Case:
    """A random case; with `channels`, one of those that have so many."""
    while True:
        kind = pick(random, {kind: row[0] for kind, row in _KINDS.items()})
        _, colourful, subjects = _KINDS[kind]
        colour = random.random() < colourful
        if channels in (None, 3 if colour and kind is not cameras.mosaic else 1):
            break
    subject = pick(random, subjects)
    labels = [kind.__name__, subject, *["by_place"] * (kind is noises.tomography)]
    zoom = pick(random, {1.0: 90, log_uniform(random, 1.4, 4.5): 6, random.uniform(0.6, 0.9): 4})
    first_side = side if side < 96 or kind is cameras.mosaic else max(int(side / zoom), 32)
    if subject == "photo":
        scene = scenes.varied_photo(photos, first_side, random)
    else:
        scene = getattr(scenes, subject)(first_side, random).clip(0, 255)
    pair = kind(scene if colour else (scene @ scenes.LUMA)[..., None], random)
    if first_side != side:
        pair, labels = noises.resized(pair, side, random), [*labels, "resized"]
    if random.random() < _UNEVEN.get(kind, 0):
        pair, labels = noises.by_place(pair, random), [*labels, "by_place"]
    compressed = random.random() < _COMPRESSED.get(kind, 0)
    # A camera compresses before any edit, and an editor after.
    if compressed and random.random() < 0.6:
        pair = noises.as_jpeg(pair, random, lost_for_good)
        labels, compressed = [*labels, "jpeg"], False
    if random.random() < _EDITED.get(kind, 0):
        pair, names = edits.edited(pair, random)
        labels += names
        compressed = compressed or random.random() < 0.2
    calm = None
    if side >= 96 and random.random() < _PASTED.get(kind, 0):
        (pair, calm), labels = edits.pasted(pair, photos, random), [*labels, "pasted"]
    if compressed:
        pair, labels = noises.as_jpeg(pair, random, lost_for_good), [*labels, "jpeg"]
    return Case(np.asarray(pair[0], float), pair[1], tuple(labels), calm)


def gain_of(case: Case, result: NDArray) -> float:
    """By how many decibels `result` is nearer to the reference than the noisy picture is."""
    if case.noisy.dtype == np.uint8:
        result = result.clip(0, 255)
    least = _CLEAN if "clean" in case.labels else 1e-12
    before, after = (max(np.mean((a - case.reference) ** 2), least) for a in (case.noisy, result))
    return float(10 * np.log10(before / after))
