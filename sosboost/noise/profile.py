"""Noise profiles: the models of a picture's stacks, as JSON that users keep and give back."""

import json
import math
import re
from collections.abc import Sequence
from typing import Any, get_args

import numpy as np
from numpy.typing import NDArray

from sosboost.compute.spectrum import GRID
from sosboost.errors import UsageError
from sosboost.noise.curve import Curve, Kind
from sosboost.noise.model import NoiseModel
from sosboost.noise.place import LevelMap

FORMAT, VERSION = "sosboost noise profile", 1
_DIGITS = 5  # Of spectra and maps, which are measured to two at best.


def profile_text(models: Sequence[NoiseModel]) -> str:
    profile = {"format": FORMAT, "version": VERSION, "models": list(map(_as_table, models))}
    text = json.dumps(profile, indent=2, allow_nan=False)
    # A row of numbers reads best on one line.
    return re.sub(r"\[([-+.,\se\d]+)\]", lambda row: f"[{' '.join(row[1].split())}]", text) + "\n"


def parse_profile(text: str | bytes, name: str) -> list[NoiseModel]:
    """The models in the text of the profile `name`. Raises `UsageError`."""
    try:
        profile = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise UsageError(f"{name}: is damaged, or is no noise profile: {error}") from None
    if not isinstance(profile, dict) or profile.get("format") != FORMAT:
        raise UsageError(f"{name}: is no noise profile; sosboost estimate IMAGE -o FILE makes one")
    version = profile.get("version")
    if isinstance(version, int) and version > VERSION:
        raise UsageError(
            f"{name}: is a noise profile of version {version}, and this sosboost reads up to "
            f"version {VERSION}; upgrade it"
        )
    try:
        if version != VERSION:
            raise ValueError(f"its version is {version!r}")
        if not profile["models"]:
            raise ValueError("it holds no model")
        return [_model_from(table) for table in profile["models"]]
    except KeyError as error:
        raise UsageError(f"{name}: is a damaged noise profile: it lacks {error}") from None
    except (TypeError, ValueError) as error:
        raise UsageError(f"{name}: is a damaged noise profile: {error}") from None


def _as_table(model: NoiseModel) -> dict[str, Any]:
    return {
        "sigma": model.sigma,
        "data_range": model.data_range,
        "size": model.size,
        "gray_in_rgb": model.gray_in_rgb,
        "mosaic": model.mosaic,
        "clipped": model.clipped,
        "tone_power": model.tone_power,
        "channels": [
            {
                "kind": curve.kind,
                "sigma": curve.sigma,
                "extent": curve.extent,
                "brightness": curve.brightness.tolist(),
                "variance": curve.variance.tolist(),
            }
            for curve in model.curves
        ],
        "basis": model.basis.tolist(),
        "spectra": None if model.spectra is None else _rounded(model.spectra),
        "by_place": model.by_place and _rounded(model.by_place.factors),
    }


def _rounded(values: NDArray) -> list:
    return np.char.mod(f"%.{_DIGITS}g", values).astype(float).tolist()


def _model_from(table: dict[str, Any]) -> NoiseModel:
    curves = tuple(map(_curve_from, table["channels"]))
    count = len(curves)
    if count not in (1, 3) or (count == 3 and table["gray_in_rgb"]):
        raise ValueError(f"a model has {count} channels")
    basis = _numbers(table, "basis", (count, count))
    if not np.allclose(basis @ basis.T, np.eye(count), atol=1e-3):
        raise ValueError("its basis is not orthonormal")
    sigma = float(_numbers(table, "sigma", (), least=0))
    if not math.isclose(sigma**2, np.mean([curve.sigma**2 for curve in curves]), rel_tol=0.01):
        raise ValueError("its sigma is not the root mean square of its channels' sigmas")

    def optional(key: str, *shape: int, least: float = 1e-30) -> Any:
        return None if table[key] is None else _numbers(table, key, shape, least)

    data_range, size, factors = (
        optional("data_range"),
        optional("size", 2),
        optional("by_place", -1, -1, least=0),
    )
    flags = {key: table[key] for key in ("mosaic", "clipped", "gray_in_rgb")}
    if wrong := [key for key, flag in flags.items() if not isinstance(flag, bool)]:
        raise ValueError(f"{wrong[0]} is neither true nor false")
    return NoiseModel(
        sigma,
        curves,
        basis,
        optional("spectra", count, GRID, GRID),
        None if factors is None else LevelMap(factors),
        data_range=None if data_range is None else float(data_range),
        size=None if size is None else (int(size[0]), int(size[1])),
        tone_power=float(_numbers(table, "tone_power", (), least=1).clip(max=4)),
        **flags,
    )


def _curve_from(table: dict[str, Any]) -> Curve:
    kind = table["kind"]
    if kind not in get_args(Kind):
        raise ValueError(f"{kind!r} is no kind of noise")
    points = {"constant": 1, "poisson-gaussian": 2}.get(kind, -1)
    brightness, extent = _numbers(table, "brightness", (points,)), _numbers(table, "extent", (2,))
    if (np.diff(brightness) <= 0).any() or extent[0] >= extent[1]:
        raise ValueError("its brightness and its extent must rise")
    sigma = float(_numbers(table, "sigma", (), least=0))
    variance = _numbers(table, "variance", brightness.shape, least=0)
    return Curve(kind, sigma, brightness, variance, (float(extent[0]), float(extent[1])))


def _numbers(
    table: dict[str, Any], key: str, shape: tuple[int, ...], least: float = -math.inf
) -> NDArray[np.float64]:
    """`table[key]` as an array of `shape`, in which -1 stands for any length."""
    values = np.array(table[key], object)
    fits = values.ndim == len(shape) and values.size > 0
    if not fits or any(n not in (-1, m) for n, m in zip(shape, values.shape, strict=True)):
        raise ValueError(f"{key} has the wrong number of values")
    if not all(
        type(value) in (int, float) and least <= value and abs(value) < 1e150
        for value in values.flat
    ):
        raise ValueError(f"{key} holds a value that is no number, or is out of range")
    return values.astype(np.float64)
