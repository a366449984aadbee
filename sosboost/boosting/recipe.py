"""Settle the parameters of one run from the user's choices, tuned rows and presets."""

import dataclasses
import functools
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypedDict

from sosboost import denoisers
from sosboost.boosting.convergence import Convergence
from sosboost.boosting.method import LEARNED, SHARE_DISAGREEMENT, Boosting, Method
from sosboost.boosting.schemes import scheme_named
from sosboost.denoisers.contract import ImageContext
from sosboost.errors import UsageError
from sosboost.notes import Kind, Note

PRESET_FOLDER = Path(__file__).with_name("presets")
STEPS_WITH_TOL = 100
FAST_STEPS = 2
LEARNED_STEPS = 2  # The plain pass, and the network.
# Sharing swings from step to step, and the odd steps are the better ones.
_SHARING = {
    "default": Boosting(sigma_scale=1.0, steps=5),
    "fast": Boosting(sigma_scale=1.0, steps=3),
    "paper": Boosting(),
}
_FIELDS = [field.name for field in dataclasses.fields(Boosting)]

Rows = Mapping[float, Boosting]


class Trial(TypedDict):
    """What a trial found, as the log has it. Gains are in dB over the plain pass."""

    chosen: str
    margin: float | None
    """A scheme's lead over the plain pass, or the plain pass's over the best scheme."""
    sigmas: list[int]
    """The noise that was added to the crops, where black to white is 255."""
    gains: dict[str, float | None]
    """By scheme: the mean gain, or its loss on the first crop where it lost. None if it failed."""


@dataclass(frozen=True)
class Recipe:
    """A run's parameters, with None for those that its scheme lacks."""

    scheme: str | None = None
    rho: float | None = None
    tau: float | None = None
    sigma_scale: float | None = None
    steps: int = 1
    strength: float = 1.0
    tol: float = 0.0
    lambda_min: float = 0.0
    notes: tuple[Note, ...] = ()
    rescaled: bool = False
    """Whether SOS takes its rescaled form even around a denoiser that does not clip."""
    trial: Trial | None = None

    @property
    def instability(self) -> Note | None:
        """A warning, if a linear filter with the denoiser's eigenvalues would not converge."""
        if self.steps == 1 or self.rho is None or self.scheme in (None, SHARE_DISAGREEMENT):
            return None
        if self.tau is None:
            stable = self.rho > scheme_named(str(self.scheme)).stable_from_rho
            chosen = f"rho {self.rho:g} lies"
        else:
            stable = Convergence(self.rho, self.lambda_min).gamma(self.tau) <= 1 + 1e-9
            chosen = f"rho {self.rho:g} and tau {self.tau:g} lie"
        return None if stable else Note(Kind.UNSTABLE, (chosen, self.remedy(2)))

    def remedy(self, step: int) -> str:
        """What to change when `step` goes wrong."""
        if step == 1:
            return "check sigma and the denoiser's settings"
        if self.rho is None or self.scheme == SHARE_DISAGREEMENT:
            return "use fewer steps"
        if self.tau is None:
            return "use a rho of 1 or more, or fewer steps"
        tau_max = Convergence(self.rho, self.lambda_min).tau_max
        return f"lower rho, or keep tau under {tau_max:.3g} (--tau star)"


def check_method(method: Method) -> None:
    """Raise `UsageError` for whatever is wrong with `method` on any image."""
    if method.scheme == SHARE_DISAGREEMENT and method.denoiser != "ksvd":
        raise UsageError(
            "sharing the disagreement works on K-SVD's patches, with no other denoiser"
        )
    context = ImageContext(preset=method.preset)
    denoiser = denoisers.create(method.denoiser, context, method.params)
    settle(method, context.sigma, context.sigma, 1, denoiser.lambda_min)


def settle(
    method: Method, nominal_sigma: float, own_sigma: float, channels: int, lambda_min: float
) -> Recipe:
    """The recipe for one image.

    Its sigma is given on two 0-255 scales: from nominal black to white, which keys the paper's and
    the user's rows, and by the picture's own contrast, which keys the default preset.
    """
    method = dataclasses.replace(method, scheme=method.chosen_scheme)
    given, row = method.boosting, _row_at(method.by_sigma, nominal_sigma)
    if method.scheme is None:
        return Recipe(strength=given.strength or row.strength or 1.0)
    if method.scheme == LEARNED:
        return _learned(method)
    if method.scheme == SHARE_DISAGREEMENT:
        defaults = _row_at(_preset_rows("paper", SHARE_DISAGREEMENT), nominal_sigma)
        defaults = dataclasses.replace(defaults, rho=None, tau=None)
        tuned = _first_of([row, _SHARING[method.preset]])
    else:
        defaults, tuned = scheme_named(method.scheme).defaults, Boosting()
    if method.scheme == "sos":
        tuned = _first_of([row, _preset_row(method, nominal_sigma, own_sigma, channels)])
    chosen = _first_of([given, tuned, defaults])
    steps = _steps(method, chosen, defaults)
    rho = None if defaults.rho is None else chosen.rho
    tau = None if defaults.tau is None else chosen.tau
    if tau and given.rho is not None and given.tau is None and method.preset != "paper":
        # A tuned tau belongs to its own rho.
        tau = 1.0 if Convergence(given.rho, lambda_min).tau_max >= 1 else "star"
    recipe = Recipe(
        method.scheme,
        rho,
        _checked_tau(method.scheme, rho, tau, lambda_min),
        chosen.sigma_scale,
        steps,
        chosen.strength or 1.0,
        method.tol or 0.0,
        lambda_min,
    )
    notes = filter(None, [recipe.instability, *_remarks(method, tuned, defaults, steps)])
    return dataclasses.replace(recipe, notes=tuple(notes))


def _learned(method: Method) -> Recipe:
    given = method.boosting
    remarks = list(_remarks(method, Boosting(), Boosting(), LEARNED_STEPS))
    if given.sigma_scale or method.tol or (given.steps or 0) > LEARNED_STEPS:
        remarks.append(Note(Kind.RUNS_ONCE))
    steps = min(given.steps or LEARNED_STEPS, LEARNED_STEPS)
    return Recipe(LEARNED, steps=steps, strength=given.strength or 1.0, notes=tuple(remarks))


def _steps(method: Method, chosen: Boosting, defaults: Boosting) -> int:
    given = method.boosting
    if given.steps is None and method.tol:
        return STEPS_WITH_TOL
    asked_to_boost = (given.rho, given.tau, given.sigma_scale) != (None, None, None)
    if given.steps is None and chosen.steps == 1 and asked_to_boost:
        return defaults.steps or 1
    return int(chosen.steps or 1)


def _remarks(method: Method, tuned: Boosting, defaults: Boosting, steps: int) -> Iterator[Note]:
    given, scheme = method.boosting, str(method.scheme)
    for name in ("rho", "tau"):
        if getattr(given, name) is not None and getattr(defaults, name) is None:
            yield Note(Kind.NOT_IN_SCHEME, (scheme, name))
    if method.by_sigma and scheme not in ("sos", SHARE_DISAGREEMENT):
        yield Note(Kind.ROWS_IGNORED, (scheme,))
    if steps == 1 and given.steps is None:
        yield Note(Kind.NOT_BOOSTED)
    if scheme == "sos" and steps > 1 and tuned.rho is None and given.rho is None:
        yield Note(Kind.NOT_TUNED)


def _checked_tau(
    scheme: str, rho: float | None, tau: float | str | None, lambda_min: float
) -> float | None:
    if rho is None:
        return None
    if tau is None:
        if rho <= (least := scheme_named(scheme).rho_above):
            raise UsageError(f"rho must be above {least:g} for the {scheme} scheme, not {rho:g}")
        return None
    convergence = Convergence(rho, lambda_min)
    return convergence.tau_star if tau == "star" else float(tau)


def _first_of(sources: list[Boosting]) -> Boosting:
    values = ([getattr(source, name) for source in sources] for name in _FIELDS)
    return Boosting(*(next((v for v in choices if v is not None), None) for choices in values))


def _preset_row(method: Method, nominal_sigma: float, own_sigma: float, channels: int) -> Boosting:
    name = method.denoiser
    if not isinstance(name, str):
        return Boosting()
    if method.preset == "paper":
        table = {"bm3d-ref": "bm3d"}.get(name, name)
        rows = _preset_rows("paper", f"{table}-star") if method.boosting.tau == "star" else {}
        if rows := rows or _preset_rows("paper", table):
            return _row_at(rows, nominal_sigma)
    row = _row_at(_preset_rows("gray" if channels == 1 else "colour", name), own_sigma)
    steps = min(row.steps, FAST_STEPS) if method.preset == "fast" and row.steps else row.steps
    # The first step of a preset is always the plain pass, at the strength the user chose.
    return dataclasses.replace(row, steps=steps, strength=None)


@functools.cache
def _preset_rows(kind: str, name: str) -> Rows:
    """The rows of presets/KIND/NAME.toml, a file in the format that `sosboost tune` writes."""
    paths = {path.stem: path for path in (PRESET_FOLDER / kind).glob("*.toml")}
    if name not in paths:
        return {}
    rows = tomllib.loads(paths[name].read_text("utf-8"))["by_sigma"]
    for row in rows:
        row.pop("scheme", None)  # A preset is for SOS, even where another scheme does better.
    return {row.pop("sigma"): Boosting(**row) for row in rows}


def _row_at(rows: Rows, sigma: float) -> Boosting:
    """Interpolate between the rows around `sigma`. Steps, and tau*, come from the nearer one."""
    if not rows:
        return Boosting()
    below = max((level for level in rows if level <= sigma), default=min(rows))
    above = min((level for level in rows if level >= sigma), default=max(rows))
    share = (sigma - below) / (above - below) if above > below else 0.0
    nearer = rows[above if share > 0.5 else below]
    if 1 in (rows[below].steps, rows[above].steps):
        return nearer
    changes: dict[str, Any] = {}
    for name in ("rho", "tau", "sigma_scale", "strength"):
        low, high = getattr(rows[below], name), getattr(rows[above], name)
        if isinstance(low, int | float) and isinstance(high, int | float):
            changes[name] = round(low + share * (high - low), 6)
    first, second = rows[below], rows[above]
    if first.tau != second.tau and {"rho", "tau"} <= changes.keys():
        # Stability bounds tau (1 + rho), so that is what runs straight between two stable rows.
        low, high = (float(row.tau or 0) * (1 + (row.rho or 0)) for row in (first, second))
        changes["tau"] = round((low + share * (high - low)) / (1 + changes["rho"]), 6)
    return dataclasses.replace(nearer, **changes)
