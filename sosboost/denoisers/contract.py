"""What every denoiser is: settings at construction; planes and sigma in, the same shape out."""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from sosboost.errors import UsageError

Planes = NDArray[np.float32]
"""(channels, height, width), C-contiguous and finite; one channel or three."""

WHITE = 255.0
"""Denoisers work on a scale where black to white spans this much. Values may lie outside."""


@dataclass(frozen=True)
class ImageContext:
    """What a denoiser may base its settings on. It stays fixed over the steps of one image."""

    sigma: float = 25.0
    channels: int = 1
    preset: str = "default"
    seed: int = 0
    spectra: NDArray[np.float64] | None = None
    """Each channel's noise power over sigma squared, on the grid of `spectrum`. None is white."""


Situation = ImageContext
"""The name under which plugins may also import it."""


class Denoiser(ABC):
    """One image's denoiser. An instance may keep state from one boosting step to the next."""

    outside: ClassVar[bool] = False
    """An outside denoiser gets RGB, with nominal black at 0 and white at `WHITE`. The others get
    orthonormal opponent channels, luminance first, scaled by the picture's own contrast."""

    uses_spectrum: ClassVar[bool] = False
    """Whether it reads `ImageContext.spectra`; the others get an effective sigma."""

    spectrum_weighting: ClassVar[float] = 0.5
    """How far that sigma leans from the noise's deviation (0) to its strongest frequencies."""

    emphasis: ClassVar[float] = spectrum_weighting
    """Another name for `spectrum_weighting`. A subclass may set either."""

    clips: bool = False
    """Whether it clips its input to black and white, so that schemes must keep it in range."""

    lambda_min: float = 0.0
    """A lower bound on the eigenvalues of its filter matrix; it sets tau* and the stable range."""

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        cls.spectrum_weighting = cls.emphasis = vars(cls).get("emphasis", cls.spectrum_weighting)

    @abstractmethod
    def __init__(self, context: ImageContext, params: Mapping[str, Any]) -> None:
        """Check the settings and raise `UsageError` for a wrong one. Must be cheap."""

    @abstractmethod
    def __call__(self, planes: Planes, sigma: float) -> Planes:
        """Return a new array, and leave `planes` as it is."""


def setting(default: Any, low: float = -math.inf, high: float = math.inf) -> Any:
    """A numeric field of a settings dataclass, with its inclusive bounds."""
    return dataclasses.field(default=default, metadata={"bounds": (low, high)})


def configure(name: str, defaults: Any, params: Mapping[str, Any]) -> Any:
    """Return the settings dataclass `defaults` with the user's `params` checked and applied.

    Values may be text, as `-p` gives them; each is read as the type of its default.
    """
    fields = {field.name: field for field in dataclasses.fields(defaults)}
    changes = {}
    for key, given in params.items():
        field = fields.get(key.replace("-", "_"))
        if field is None:
            known = ", ".join(fields) or "none"
            raise UsageError(f"unknown setting {key!r} for {name}; its settings are: {known}")
        value = read_setting(f"{name} setting {key}", given, type(getattr(defaults, field.name)))
        low, high = field.metadata.get("bounds", (None, None))
        if low is not None and not low <= value <= high:
            raise UsageError(f"{name} setting {key} must be from {low:g} to {high:g}, not {given}")
        changes[field.name] = value
    return dataclasses.replace(defaults, **changes)


_TRUTH = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_KINDS: dict[type, str] = {bool: "true or false", int: "a whole number", float: "a number"}


def read_setting(label: str, given: Any, kind: type) -> Any:
    """`given` as a value of `kind`, or a `UsageError` that starts with `label`."""
    text = str(given)
    try:
        value = _TRUTH[text.lower()] if kind is bool else kind(text)
        if kind is float and not math.isfinite(value):
            raise ValueError(text)
    except (KeyError, ValueError):
        raise UsageError(f"{label} must be {_KINDS[kind]}, not {given!r}") from None
    return value
