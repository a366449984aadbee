"""What to run on an image, as plain data that the command line can build without NumPy."""

import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from numbers import Integral, Real
from typing import Any, Literal

from sosboost.denoisers import BUILT_IN
from sosboost.errors import UsageError
from sosboost.notes import Kind, Note

PRESETS = ("default", "fast", "paper")
AUTO, LEARNED = "auto", "learned"
SHARE_DISAGREEMENT = "share-disagreement"
_NOT_HELPED_BY_SOS = ("bm3d", "epll", "tv", "wavelet")
TRIAL_VERSION = 1
"""Raise it with any change that may make a trial choose otherwise, so that outputs are redone."""
CONFIG_VERSION = 2
"""From version 2, a config's rows may name a scheme. A config that states none is version 1."""
_HIGHEST_USEFUL_STRENGTH = 5
LEAST_GAIN = 0.02
"""In dB. Tuning takes a smaller gain for none."""
HIGHEST_LEVEL = 1e30
"""Of a sigma or a data range. Pixels beyond it count as missing."""
HIGHEST_FACTOR = 1000
MOST_STEPS = 10_000
MOST_DIGITS = 300


def require_number(
    name: str, value: object, *, above: float = -math.inf, at_most: float = math.inf
) -> None:
    """Refuse anything but a finite number greater than `above`, whose size is `at_most`."""
    if isinstance(value, int) and abs(value) >= 10**MOST_DIGITS:
        raise UsageError(f"{name} must have at most {MOST_DIGITS} digits")
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise UsageError(f"{name} must be a finite number, not {value!r}")
    if float(value) <= above:
        raise UsageError(f"{name} must be greater than {above:g}, not {value}")
    if abs(float(value)) > at_most:
        limit = f"at most {at_most:g}" if float(value) > 0 else f"at least {-at_most:g}"
        raise UsageError(f"{name} must be {limit}, not {value}")


def strength_warnings(strength: float | None) -> list[Note]:
    if strength is None or strength <= _HIGHEST_USEFUL_STRENGTH:
        return []
    return [Note(Kind.HUGE_STRENGTH, (strength,))]


@dataclass(frozen=True)
class Boosting:
    """Parameters of a boosting run. None leaves the choice to the next source in line."""

    rho: float | None = None
    tau: float | Literal["star"] | None = None
    sigma_scale: float | None = None
    steps: int | None = None
    strength: float | None = None

    def __post_init__(self) -> None:
        if self.rho is not None:
            require_number("rho", self.rho, at_most=HIGHEST_FACTOR)
        if self.tau is not None and self.tau != "star":
            require_number("tau", self.tau, above=0, at_most=HIGHEST_FACTOR)
        for name in ("sigma_scale", "strength"):
            if getattr(self, name) is not None:
                require_number(name, getattr(self, name), above=0, at_most=HIGHEST_FACTOR)
        if self.steps is not None:
            require_number("steps", self.steps, above=0, at_most=MOST_STEPS)
            if not isinstance(self.steps, Integral):
                raise UsageError(f"steps must be a whole number, not {self.steps}")


@dataclass(frozen=True)
class RowWithScheme(Boosting):
    """A tuned row at whose level `scheme` beat SOS. Its parameters serve if SOS is asked for."""

    scheme: str = LEARNED

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.scheme not in (LEARNED, AUTO):
            raise UsageError(f"a row's scheme must be {LEARNED} or {AUTO}, not {self.scheme!r}")


@dataclass(frozen=True)
class Method:
    """A denoiser and the scheme around it.

    `scheme` is None for one plain pass. `boosting` beats `by_sigma`, which beats the preset.
    `by_sigma` holds tuned rows, keyed by sigma on a scale where black to white is 255.
    """

    denoiser: str | Callable[..., Any] = "bm3d"
    params: Mapping[str, Any] = field(default_factory=dict)
    preset: str = "default"
    scheme: str | None = None
    boosting: Boosting = Boosting()
    by_sigma: Mapping[float, Boosting] = field(default_factory=dict)
    tol: float | None = None
    seed: int = 0
    remove_hot_pixels: bool = False
    remove_stripes: bool = False
    neighbours: int | None = None
    """The frames on each side that a stack's frame is denoised with. None lets the data decide."""
    keep_grain: float | None = None
    """The share of the removed brightness noise that is mixed back in."""
    rician: bool = False
    wrap: bool = False
    """Whether the left and the right edge meet, as in a panorama."""
    run_id: bytes = field(default_factory=lambda: os.urandom(16), compare=False, repr=False)
    """Copies of a method keep it, in any process, and so share their trials. It is no option."""

    def __post_init__(self) -> None:
        if self.preset not in PRESETS:
            raise UsageError(f"unknown preset {self.preset!r}; choose from {', '.join(PRESETS)}")
        if self.tol is not None and self.tol != 0:
            require_number("tol", self.tol, above=0)
        require_number("seed", self.seed, above=-1)
        if not isinstance(self.seed, Integral):
            raise UsageError(f"seed must be a whole number, not {self.seed}")
        if self.keep_grain is not None:
            require_number("keep_grain", self.keep_grain)
            if not 0 <= self.keep_grain <= 1:
                raise UsageError(f"keep-grain is a share from 0 to 1, not {self.keep_grain:g}")
        count = self.neighbours
        if count is not None and (
            isinstance(count, bool) or not isinstance(count, Integral) or count < 0
        ):
            raise UsageError(f"neighbours must be auto or a whole number from 0, not {count!r}")
        if count and self.denoiser != "bm3d":
            raise UsageError("only bm3d can use neighbours; leave them at auto, or choose bm3d")

    @property
    def may_use_neighbours(self) -> bool:
        if self.neighbours is None:
            return self.denoiser == "bm3d" and self.preset != "paper"
        return self.neighbours > 0

    @property
    def has_step_after_bm3d(self) -> bool:
        has_step = self.chosen_scheme == LEARNED and self.boosting.steps != 1
        return self.denoiser == "bm3d" and has_step

    @property
    def _has_sos_parameters(self) -> bool:
        given = self.boosting
        parameters = (given.rho, given.tau, given.sigma_scale, given.steps, self.tol)
        return any(parameter is not None for parameter in parameters)

    @property
    def _asks_for_sos(self) -> bool:
        return self._has_sos_parameters or bool(self.by_sigma) or self.preset == "paper"

    @property
    def chooses_by_trial(self) -> bool:
        """Whether neither the user nor a preset says how this denoiser is to be boosted."""
        is_built_in = isinstance(self.denoiser, str) and self.denoiser in BUILT_IN
        return self.scheme == AUTO and not (is_built_in or self._asks_for_sos)

    @property
    def chosen_scheme(self) -> str | None:
        """`scheme`, with `auto` decided. It is None where only a trial can choose one."""
        if self.scheme != AUTO:
            return self.scheme
        if self.chooses_by_trial:
            return None
        if {self.at_level(level).scheme for level in self.by_sigma} == {LEARNED}:
            return LEARNED
        return LEARNED if self.denoiser in _NOT_HELPED_BY_SOS and not self._asks_for_sos else "sos"

    def at_level(self, sigma: float) -> "Method":
        """With the scheme of the row nearest to `sigma`, if that names one and the user did not."""
        if self.scheme != AUTO or self._has_sos_parameters or not self.by_sigma:
            return self
        row = self.by_sigma[min(self.by_sigma, key=lambda level: abs(level - sigma))]
        if isinstance(row, RowWithScheme):
            return replace(self, scheme=row.scheme, by_sigma={})
        return self
