"""Noise profiles: the models of a picture's stacks, as JSON that users keep and give back."""

import json
import math
from collections.abc import Sequence
from typing import Any, get_args

import numpy as np
from numpy.typing import NDArray

from sosboost.compute.spectrum import GRID
from sosboost.errors import UsageError
from sosboost.noise.curve import Curve, Kind
from sosboost.noise.model import NoiseModel
from sosboost.noise.place import LevelMap
from sosboost.noise.profile_format import FORMAT, VERSION, text_of

_LARGEST = 1e31  # Larger pixels count as missing, so no picture gives a larger value.
_HIGHEST_FACTOR, _HIGHEST_TONE_POWER = 1000, 4


def profile_text(models: Sequence[NoiseModel]) -> str:
    return text_of(model.as_table() for model in models)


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
        if version not in (1, VERSION):
            raise ValueError(f"its version is {version!r}")
        if not profile["models"]:
            raise ValueError("it holds no model")
        return [_model_from(table, version) for table in profile["models"]]
    except KeyError as error:
        raise UsageError(f"{name}: is a damaged noise profile: it lacks {error}") from None
    except (TypeError, ValueError) as error:
        raise UsageError(
            f"{name}: is a damaged noise profile: {error}; to remove more or less noise, give "
            "--strength with the profile as it was made"
        ) from None


def _model_from(table: dict[str, Any], version: int) -> NoiseModel:
    curves = tuple(_curve_from(channel, version) for channel in table["channels"])
    count = len(curves)
    if count not in (1, 3) or (count == 3 and table["gray_in_rgb"]):
        raise ValueError(f"a model has {count} channels")
    basis = _numbers(table, "basis", (count, count))
    if not np.allclose(basis @ basis.T, np.eye(count), atol=1e-3):
        raise ValueError("its basis is not orthonormal")
    sigma = float(_numbers(table, "sigma", (), least=0))
    if not math.isclose(sigma**2, np.mean([curve.sigma**2 for curve in curves]), rel_tol=0.01):
        raise ValueError("its sigma is not the root mean square of its channels' sigmas")

    def optional(key: str, *shape: int, least: float = 1e-30, most: float = _LARGEST) -> Any:
        return None if table[key] is None else _numbers(table, key, shape, least, most)

    data_range, size = optional("data_range"), optional("size", 2)
    spectra = optional("spectra", count, GRID, GRID)
    if spectra is not None and not 0.1 < spectra.mean() < 10:
        raise ValueError("its spectra do not have a mean of about 1")
    factors = optional("by_place", -1, -1, least=0, most=_HIGHEST_FACTOR)
    by_place = None if factors is None else LevelMap(factors)
    if by_place and version == 1:  # It kept the calm regions of its picture too.
        by_place = by_place.without_calm_regions()
    unmixing = None if version == 1 else optional("unmixing", count, count, least=-100, most=100)
    if unmixing is not None and (count != 3 or np.linalg.cond(unmixing) > 100):
        raise ValueError("its unmixing is no colour matrix")
    flags = {key: table[key] for key in ("mosaic", "clipped", "gray_in_rgb")}
    if wrong := [key for key, flag in flags.items() if not isinstance(flag, bool)]:
        raise ValueError(f"{wrong[0]} is neither true nor false")
    return NoiseModel(
        sigma,
        curves,
        basis,
        spectra,
        by_place,
        sensor_map=by_place,
        unmixing=unmixing,
        data_range=None if data_range is None else float(data_range),
        size=None if size is None else (int(size[0]), int(size[1])),
        tone_power=float(_numbers(table, "tone_power", (), 1, _HIGHEST_TONE_POWER)),
        **flags,
    )


def _curve_from(table: dict[str, Any], version: int) -> Curve:
    kind = table["kind"]
    if kind not in get_args(Kind):
        raise ValueError(f"{kind!r} is no kind of noise")
    points = {"constant": 1, "poisson-gaussian": 2}.get(kind, -1)
    brightness, extent = _numbers(table, "brightness", (points,)), _numbers(table, "extent", (2,))
    if (np.diff(brightness) <= 0).any() or extent[0] >= extent[1]:
        raise ValueError("its brightness and its extent must rise")
    sigma = float(_numbers(table, "sigma", (), least=0))
    variance = _numbers(table, "variance", brightness.shape, 0, _LARGEST**2)
    curve = Curve(kind, sigma, brightness, variance, (float(extent[0]), float(extent[1])))
    if version == 1:
        fits = _could_have_its_sigma(curve)
    else:
        stored = float(_numbers(table, "sigma_over_highest", ()))
        fits = math.isclose(curve.sigma_over_highest, stored, rel_tol=0.01)
    if not fits:
        raise ValueError("a channel's sigma does not follow from its variances")
    return curve


def _could_have_its_sigma(curve: Curve) -> bool:
    """Whether some picture has this root mean square under this curve."""
    lowest, highest = np.sqrt([curve.variance.min(), curve.variance.max()])
    if curve.kind == "poisson-gaussian":  # Its line runs on to black, and to any highlight.
        darkest = min(curve.extent[0], 0)
        lowest, highest = np.sqrt(curve.variance_at(np.array(darkest))), 100 * highest
    return bool(max(0.9 * lowest, 1e-6 * highest) <= curve.sigma <= 1.1 * highest)


def _numbers(
    table: dict[str, Any],
    key: str,
    shape: tuple[int, ...],
    least: float = -_LARGEST,
    most: float = _LARGEST,
) -> NDArray[np.float64]:
    """`table[key]` as an array of `shape`, in which -1 stands for any length."""
    values = np.array(table[key], object)
    fits = values.ndim == len(shape) and values.size > 0
    if not fits or any(n not in (-1, m) for n, m in zip(shape, values.shape, strict=True)):
        raise ValueError(f"{key} has the wrong number of values")
    if not all(type(value) in (int, float) and least <= value <= most for value in values.flat):
        raise ValueError(f"{key} holds a value that is no number, or is out of range")
    return values.astype(np.float64)
