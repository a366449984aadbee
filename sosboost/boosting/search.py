"""Search boosting parameters for any denoiser, at one noise level."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize

from sosboost.boosting.convergence import Convergence
from sosboost.boosting.method import AUTO, LEARNED, LEAST_GAIN, Boosting

Evaluate = Callable[[Boosting], NDArray]
"""Runs SOS on a set of crops; returns their PSNR (crops, steps), -inf from where one diverged."""

KEPT_GAIN = 0.8
"""The fewest steps that keep this share of the best gain are chosen."""

CHECKS = 3
_PLAIN = Boosting(steps=1, strength=1.0)
# The search runs over log rho, log sigma_scale, and tau in units from tau* (0) to the limit (1).
_BOUNDS = [(math.log(0.02), math.log(4)), (math.log(0.3), math.log(3)), (-1.0, 0.95)]
# Some denoisers gain only from a short step at a large rho; from elsewhere the search slides to 0.
_STARTS = [(0.2, 1.04, 0.3), (0.8, 1.04, 0.3), (1.0, 1.1, -0.7)]
_FIRST_MOVES = np.diag([0.6, 0.08, -0.4])


@dataclass(frozen=True)
class Tuned:
    """The parameters to use, and mean PSNRs on crops that the search never saw."""

    parameters: Boosting
    plain: float
    best_strength: float
    plain_at_best: float
    boosted: float
    boosted_steps: int
    scores: NDArray
    """The PSNR of each of those crops with `parameters`."""

    @property
    def helps(self) -> bool:
        return self.parameters.steps != 1


def tune(
    search: Evaluate, check: Evaluate, budget: int, most_steps: int, min_gain: float = LEAST_GAIN
) -> Tuned:
    """Spend at most `budget` evaluations on `search`, then `CHECKS` on `check`.

    Boosting helps if it gains more than `min_gain` dB over the best plain pass.
    """
    plain, strength, spent = _best_strength(search, max(budget // 3, 4))
    found = _BoostSearch(search, plain).run(strength, budget - spent, most_steps)
    trials = (_PLAIN, replace(_PLAIN, strength=strength), found)
    at_one, at_best, boosted = (check(parameters)[:, -1] for parameters in trials)
    stronger = at_best.mean() > at_one.mean() + LEAST_GAIN
    helps = _beats(boosted, at_best if at_best.mean() > at_one.mean() else at_one, min_gain)
    unboosted = at_best if stronger else at_one
    once = replace(found, steps=1, strength=strength if stronger else None)
    return Tuned(
        replace(found, strength=None) if helps else once,
        float(at_one.mean()),
        strength,
        float(at_best.mean()),
        float(boosted.mean()),
        found.steps or 1,
        boosted if helps else unboosted,
    )


def better_scheme(tuned: Tuned, learned: NDArray, untuned: NDArray, min_gain: float) -> str | None:
    """The scheme to use in place of the `tuned` parameters, if there is one.

    `learned` and `untuned` are the PSNRs of the same crops after the learned step, and after what
    `boost` does with no config. That is `auto`, and it stays unless something is surely no worse.
    """
    scheme, best = None, tuned.scores
    if _beats(learned, best, 0 if tuned.helps else min_gain):
        scheme, best = LEARNED, learned
    return scheme if (best >= untuned).all() or _beats(best, untuned, 0) else AUTO


def _beats(scores: NDArray, rival: NDArray, min_gain: float) -> bool:
    """Whether the mean gain is over `min_gain`, and stands clear of the scatter between crops."""
    if not np.isfinite(scores).all():
        return False
    if not np.isfinite(rival).all():
        return True
    gains = scores - rival
    return bool(gains.mean() > max(min_gain, gains.std() / len(gains) ** 0.5))


def _best_strength(search: Evaluate, budget: int) -> tuple[float, float, int]:
    """The plain pass's PSNR, its best strength, and the evaluations spent."""
    scores: dict[float, float] = {}
    strength = 1.0
    while len(scores) < budget and strength not in scores:
        scores[strength] = float(search(replace(_PLAIN, strength=strength)).mean())
        strength = round(math.exp(np.clip(_next_log_strength(scores), -2, 2)), 2)
    return scores[1.0], max(scores, key=scores.__getitem__), len(scores)


def _next_log_strength(scores: dict[float, float]) -> float:
    """Step outwards until the best lies between two others, then to the top of their parabola."""
    strengths = sorted(scores)
    logs, values = np.log(strengths), [scores[strength] for strength in strengths]
    best = strengths.index(max(scores, key=scores.__getitem__))
    if best == len(logs) - 1:
        return float(2 * logs[-1] + 0.12)
    if best == 0:
        return float(2 * logs[0] - 0.12)
    bend, slope, _ = np.polyfit(logs[best - 1 : best + 2], values[best - 1 : best + 2], 2)
    return float(-slope / (2 * bend) if bend < -1e-9 else logs[best])


class _BoostSearch:
    """Nelder-Mead, first over all step counts at once and then for the chosen one."""

    def __init__(self, search: Evaluate, plain: float) -> None:
        self._search, self._plain = search, plain
        self._trials: dict[Boosting, tuple[NDArray, NDArray]] = {}

    def run(self, strength: float, budget: int, most_steps: int) -> Boosting:
        # A small budget goes to the descent, not to a third start.
        for rho, scale, tau in _STARTS[: max(budget // 6, 2)]:
            self._loss(np.array([math.log(rho), math.log(scale * strength), tau]), most_steps)
        self._descend(most_steps, 2 * budget // 3, 1.0)
        best = [self._best(steps)[0] for steps in range(2, most_steps + 1)]
        steps = 2 + next(
            i for i, gain in enumerate(best) if gain >= min(KEPT_GAIN * max(best), max(best))
        )
        self._descend(steps, budget, 0.5)
        parameters = self._best(steps)[1]
        gains = self._trials[parameters][1]
        return replace(parameters, steps=2 + int(gains[1:steps].argmax()))

    def _best(self, steps: int) -> tuple[float, Boosting]:
        gains = {key: gains[1:steps].max() for key, (_, gains) in self._trials.items()}
        parameters = max(gains, key=gains.__getitem__)
        return float(gains[parameters]), parameters

    def _descend(self, steps: int, until: int, reach: float) -> None:
        start = self._trials[self._best(steps)[1]][0]
        simplex = np.vstack([start, start + reach * _FIRST_MOVES])
        if (left := until - len(self._trials)) > 0:
            options = {"maxfev": left + 1, "initial_simplex": simplex, "xatol": 0.01, "fatol": 1e-3}
            minimize(self._loss, start, (steps,), "Nelder-Mead", bounds=_BOUNDS, options=options)

    def _loss(self, point: NDArray, steps: int) -> float:
        rho, sigma_scale = (round(math.exp(value), 2) for value in point[:2])
        rates = Convergence(rho, 0.0)
        room = rates.tau_max - rates.tau_star if point[2] > 0 else rates.tau_star / 2
        tau = math.floor(100 * (rates.tau_star + point[2] * room)) / 100
        key = Boosting(rho, tau, sigma_scale, strength=1.0)
        if key not in self._trials:
            gains = self._search(replace(key, steps=steps)).mean(axis=0) - self._plain
            self._trials[key] = point.copy(), np.maximum(gains, -100)
        return -float(self._trials[key][1][1:steps].max())
