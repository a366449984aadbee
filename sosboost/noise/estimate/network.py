"""The small network that tells noise from structure.

Each window is judged by its own evidence and by that of the others: all of them, those as bright,
and those nearby. training/noise_network.py fits it on simulated noise, through `forward` itself.
"""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sosboost.compute.matmul import pack, product
from sosboost.noise.estimate.evidence import Evidence
from sosboost.noise.estimate.windows import Windows

WEIGHTS_FILE = Path(__file__).with_name("network.npz")
ROUNDS = 2
_BRIGHTNESSES, _PLACES = 6, 4
GROUPS = (slice(0, 1), slice(1, 1 + _BRIGHTNESSES), slice(1 + _BRIGHTNESSES, None))

Array = Any  # NumPy's in use, and PyTorch's in training.


class Operations(NamedTuple):
    layer: Callable[[str, Array], Array]
    """The named affine layer, on the last axis."""
    matmul: Callable[[Array, Array], Array]
    exp: Callable[[Array], Array]
    join: Callable[[list[Array]], Array]


def forward(ops: Operations, features: Array, members: Array) -> tuple[Array, Array]:
    """From (..., C, windows, features), and `memberships` of groups (..., C, windows, groups).

    Returns each window's log level, the log of its likely error, and the log odds that it is calm;
    and each channel's log power by band, followed by the log odds that the level varies by place.
    """

    def block(name: str, inputs: Array) -> Array:
        hidden = ops.layer(f"{name}_hidden", inputs).clip(min=0)
        return ops.layer(f"{name}_out", hidden) + ops.layer(f"{name}_direct", inputs)

    def with_other_channels(state: Array) -> Array:
        others = (state.sum(axis=-3, keepdims=True) - state) / max(state.shape[-3] - 1, 1)
        return ops.join([state, others])

    def group_means(name: str, state: Array, groups: Array) -> Array:
        weighted = (groups * ops.exp(ops.layer(name, state).clip(-8, 8))).swapaxes(-1, -2)
        return ops.matmul(weighted / (weighted.sum(axis=-1, keepdims=True) + 1e-6), state)

    state = block("embed", features)
    state = state + block("colour", with_other_channels(state))
    for turn in range(ROUNDS):
        shared = ops.layer(f"share{turn}", state)
        means = group_means(f"trust{turn}", shared, members)
        context = [ops.matmul(members[..., part], means[..., part, :]) for part in GROUPS]
        state = state + block(f"round{turn}", ops.join([state, *context]))
    everyone = members[..., GROUPS[0]]
    pooled = ops.join([group_means(f"pool{index}", state, everyone) for index in range(2)])
    return block("window", state), block("image", with_other_channels(pooled))[..., 0, :]


def memberships(windows: Windows) -> NDArray[np.float32]:
    """(C, windows, groups): every window belongs to all, and in part by brightness and by place."""

    def hats(shares: NDArray, count: int) -> NDArray:
        return np.maximum(1 - np.abs(shares[..., None] * (count - 1) - np.arange(count)), 0)

    def stretched(values: NDArray) -> NDArray:
        return (values - values.min(axis=0)) / np.maximum(np.ptp(values, axis=0), 1e-300)

    brightness = stretched(windows.brightness)
    # Mid-ranks on a rounded scale, so that equally bright windows stay together at any gain.
    rounded = np.rint(brightness * 4099).T
    sides = ("left", "right")
    ranks = [sum(np.searchsorted(np.sort(r), r, side) for side in sides) for r in rounded]  # type: ignore
    by_brightness = hats((brightness.T + np.divide(ranks, 2 * len(windows))) / 2, _BRIGHTNESSES)
    down, across = hats(stretched(windows.places).T, _PLACES)
    by_place = (down[:, :, None] * across[:, None]).reshape(1, len(windows), -1)
    parts = [
        np.ones((len(rounded), len(windows), 1)),
        by_brightness,
        by_place.repeat(len(rounded), 0),
    ]
    return np.concatenate(parts, axis=2, dtype=np.float32)


class Reading(NamedTuple):
    """Logs are of variances, in the units of the planes that the evidence came from."""

    log_levels: NDArray[np.float64]
    errors: NDArray[np.float64]
    """(C, windows), like `log_levels`: how far off each is likely to be."""
    odds_calm: NDArray[np.float64]
    """For each window, the log odds that it lacks the noise which the rest of the picture has."""
    log_bands: NDArray[np.float64]
    odds_by_place: float


def read_noise(evidence: Evidence, members: NDArray) -> Reading:
    ops = Operations(_layer, _matmul, np.exp, lambda parts: np.concatenate(parts, axis=-1))
    windows, image = forward(ops, evidence.features, members)
    offset = 2 * np.log(evidence.unit)[:, None]
    levels, bands = (np.clip(logs, -16, 16) + offset for logs in (windows[..., 0], image[:, :-1]))
    errors, calm = np.exp(windows[..., 1].clip(-4, 2)), windows[..., 2].mean(axis=0)
    return Reading(levels, errors, calm, bands, float(image[:, -1].mean()))


@functools.cache
def _layers() -> dict[str, tuple[NDArray, NDArray]]:
    """Each layer's packed matrix, and its bias, which is stored as the last row."""
    with np.load(WEIGHTS_FILE, allow_pickle=False) as arrays:
        return {name: (pack(a[:-1]), a[-1].astype(np.float32)) for name, a in arrays.items()}


# These avoid BLAS, whose rounding may depend on its thread count.
def _layer(name: str, inputs: NDArray) -> NDArray:
    panels, bias = _layers()[name]
    rows = product(np.ascontiguousarray(inputs).reshape(-1, inputs.shape[-1]), panels)
    return (rows[:, : len(bias)] + bias).reshape(*inputs.shape[:-1], -1)


def _matmul(left: NDArray, right: NDArray) -> NDArray:
    pairs = zip(np.ascontiguousarray(left), pack(right), strict=True)
    return np.stack([product(*pair)[:, : right.shape[-1]] for pair in pairs])
