"""Choose the scheme for a denoiser that has no preset, by trying each on a few clean crops.

The choice follows from the method, the channels and the noise level, and never from the pixels.
So every thread and process comes to the same one, and nothing has to be sent between them.
"""

import functools
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from statistics import fmean
from threading import Lock

from sosboost.boosting.method import LEARNED, Method
from sosboost.boosting.recipe import Recipe, Trial, settle
from sosboost.boosting.trial_crops import Conditions, scores
from sosboost.compute.progress import listening
from sosboost.compute.scale import Scale
from sosboost.denoisers.contract import WHITE, Denoiser
from sosboost.notes import Kind, Note
from sosboost.processes.child import one_line

PLAIN, SOS, RESCALED_SOS = "plain", "sos", "rescaled sos"
_IN_WORDS = {LEARNED: "the learned step", SOS: "SOS", RESCALED_SOS: "SOS in its rescaled form"}

LEVELS = (1, 2, 5, 10, 15, 20, 25, 30, 40, 50, 75, 100)
"""The sigmas of trials, in 255. They include those that networks are usually trained for."""
_SAME_LEVEL = 0.025
_LEAST_MARGIN = 0.05  # In dB. A scheme that gains less on the crops may well lose elsewhere.

Gains = dict[str, float | None]
"""As in `Trial`."""


def recipe_for(
    method: Method,
    denoiser: Denoiser,
    sigma: float,
    preset_sigmas: tuple[float, float],
    channels: int,
    nominal: Scale,
) -> Recipe:
    """The recipe for one scene, whose `denoiser` is told `sigma`.

    `preset_sigmas` are as for `settle`, and `nominal` is the picture's black and white.
    """

    def settled(method: Method) -> Recipe:
        return settle(method, *preset_sigmas, channels, denoiser.lambda_min)

    method = method.at_level(preset_sigmas[0])
    if not method.chooses_by_trial:
        return settled(method)

    schemes = {PLAIN: None, LEARNED: LEARNED, SOS: SOS}
    recipes = {name: settled(replace(method, scheme=scheme)) for name, scheme in schemes.items()}
    if not denoiser.clips:  # Around one that clips, SOS is always rescaled.
        recipes[RESCALED_SOS] = replace(recipes[SOS], rescaled=True)
    # A callable gets the array's own units, so the crops must come in those too.
    scale = _rounded(nominal) if callable(method.denoiser) else Scale(0.0, WHITE)
    levels = levels_around(sigma * WHITE / scale.span)
    outcomes = [_once(method, recipes, Conditions(level, channels, scale)) for level in levels]
    trial, note = _verdict(outcomes, levels)
    return replace(recipes[trial["chosen"]], trial=trial, notes=(note,))


def levels_around(sigma: float) -> list[int]:
    """The level of trials that `sigma` is at, or else those on both sides of it.

    The nearer one alone would mislead: a network that was trained for one level gains nothing
    there, and much a little way off.
    """
    if same := [level for level in LEVELS if math.isclose(level, sigma, rel_tol=_SAME_LEVEL)]:
        return same
    below = [level for level in LEVELS if level < sigma]
    above = [level for level in LEVELS if level > sigma]
    return below[-1:] + above[:1]


def _rounded(scale: Scale) -> Scale:
    """A scale that similar pictures share. Spans of 1, 255 and 65535 stay as they are."""
    span = 2.0 ** round(math.log2(scale.span))
    if span > WHITE:
        span -= 1
    quarter = span / 4
    return Scale(round(scale.black / quarter) * quarter, span)


def _verdict(outcomes: Sequence[Gains | str], levels: list[int]) -> tuple[Trial, Note]:
    """The plain pass stays, unless a scheme gains enough and loses nowhere."""
    by_level = [outcome for outcome in outcomes if not isinstance(outcome, str)]
    causes = [outcome for outcome in outcomes if isinstance(outcome, str)]
    gains = {} if causes else {name: _joint(name, by_level) for name in by_level[0]}
    measured = {name: gain for name, gain in gains.items() if gain is not None}
    if not measured:
        note = Note(Kind.TRIAL_FAILED, (causes[0] if causes else "every scheme failed",))
        return Trial(chosen=PLAIN, margin=None, sigmas=levels, gains=gains), note
    best = max(measured, key=measured.__getitem__)
    gain = measured[best]
    values = " and ".join(map(str, levels)), _IN_WORDS[best], gain
    if gain < _LEAST_MARGIN:
        trial = Trial(chosen=PLAIN, margin=-gain, sigmas=levels, gains=gains)
        return trial, Note(Kind.PLAIN_BY_TRIAL, values)
    trial = Trial(chosen=best, margin=gain, sigmas=levels, gains=gains)
    return trial, Note(Kind.BOOSTED_BY_TRIAL, values)


def _joint(name: str, by_level: Sequence[Gains]) -> float | None:
    """A scheme's gain over all levels. A failure or a loss at one of them decides."""
    found = [gain for gains in by_level if (gain := gains[name]) is not None]
    if len(found) < len(by_level):
        return None
    return round(min(found) if min(found) < 0 else fmean(found), 3)


@dataclass
class _Slot:
    """The first thread to need a trial runs it, and the others wait at the lock."""

    lock: Lock = field(default_factory=Lock)
    outcome: Gains | str | None = None


_finding_a_slot = Lock()


@functools.lru_cache(maxsize=1024)
def _slot_for(key: Hashable) -> _Slot:
    return _Slot()


def _once(method: Method, recipes: Mapping[str, Recipe], conditions: Conditions) -> Gains | str:
    """`_try_all`, which this process does once in a run.

    The next run tries afresh, as a callable, a module or a model may have changed by then.
    """
    # A run has one callable at most, which a cluster's worker gets as a new copy with each task.
    name = method.denoiser if isinstance(method.denoiser, str) else None
    settings = repr(method.params), method.preset, method.boosting.strength
    with _finding_a_slot:
        slot = _slot_for((method.run_id, name, settings, conditions))
    with slot.lock, listening(None):
        if slot.outcome is None:
            slot.outcome = _try_all(method, recipes, conditions)
        return slot.outcome


def _try_all(method: Method, recipes: Mapping[str, Recipe], conditions: Conditions) -> Gains | str:
    """The gain of each scheme, or why the denoiser cannot take the crops at all."""
    try:
        plain = list(scores(method, recipes[PLAIN], conditions))
    except Exception as error:  # A plugin may raise anything.
        return one_line(error)
    schemes = (name for name in recipes if name != PLAIN)
    return {name: _gain(method, recipes[name], conditions, plain) for name in schemes}


def _gain(
    method: Method, recipe: Recipe, conditions: Conditions, plain: Sequence[float]
) -> float | None:
    gains = []
    try:
        for score, plain_score in zip(scores(method, recipe, conditions), plain, strict=True):
            if score < plain_score:  # One loss rules it out, which saves the other crops.
                return score - plain_score
            gains.append(score - plain_score)
    except Exception:  # It diverged, or the denoiser failed on what the scheme gave it.
        return None
    return fmean(gains)
