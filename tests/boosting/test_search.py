"""The search, on made-up denoisers whose best parameters are known."""

import numpy as np
import pytest

from sosboost.boosting.search import CHECKS, better_scheme, tune


def landscape(best_gain, best_strength=1.0, calls=None):
    """Boosting peaks at rho 0.5 and sigma scale 1.15; each step gets 70% of what is left."""

    def evaluate(p):
        if calls is not None:
            calls.append(p)
        plain = 30 - 5 * np.log(p.strength / best_strength) ** 2
        if p.steps == 1:
            return np.full((4, 1), plain)
        peak = (
            30 + best_gain - 0.2 * np.log(p.rho / 0.5) ** 2 - 5 * np.log(p.sigma_scale / 1.15) ** 2
        )
        return np.tile(peak + (plain - peak) * 0.3 ** np.arange(p.steps), (4, 1))

    return evaluate


def test_finds_the_peak_with_the_fewest_steps_that_keep_most_of_it():
    calls = []
    tuned = tune(landscape(0.5, calls=calls), landscape(0.5, calls=calls), 40, 6)
    assert tuned.parameters.steps == 3
    assert tuned.parameters.rho == pytest.approx(0.5, abs=0.1)
    assert tuned.parameters.sigma_scale == pytest.approx(1.15, abs=0.04)
    assert tuned.boosted == pytest.approx(30.455, abs=0.01)
    assert len(calls) <= 40 + CHECKS


@pytest.mark.parametrize("budget", [6, 7, 12])
def test_a_small_budget_is_kept(budget):
    calls = []
    tune(landscape(0.5, calls=calls), landscape(0.5), budget, 4)
    assert len(calls) <= budget


def test_a_better_strength_is_not_credited_to_boosting():
    tuned = tune(landscape(0, 1.4), landscape(0, 1.4), 40, 4)
    assert tuned.boosted > tuned.plain + 0.3
    assert (tuned.helps, tuned.parameters.steps) == (False, 1)
    assert tuned.parameters.strength == pytest.approx(1.4, abs=0.03)


def test_a_gain_that_fails_the_check_is_not_believed():
    assert tune(landscape(0.5), landscape(-0.1), 30, 4).parameters.steps == 1


@pytest.mark.parametrize(("min_gain", "helps"), [(0.05, True), (0.1, False)])
def test_a_gain_must_be_worth_its_time(min_gain, helps):
    assert tune(landscape(0.08), landscape(0.08), 40, 4, min_gain).helps == helps


def test_a_gain_that_needs_a_short_step_is_found():
    def evaluate(p):
        if p.steps == 1:
            return np.full((4, 1), 30 - 5 * np.log(p.strength) ** 2)
        gain = 0.2 if p.rho > 0.7 and p.tau < 0.5 else -0.1 * p.rho
        return np.tile([30] + [30 + gain] * (p.steps - 1), (4, 1))

    assert tune(evaluate, evaluate, 28, 4).boosted == pytest.approx(30.2)


@pytest.mark.parametrize(
    ("learned", "untuned", "scheme"),
    [
        ([31] * 4, [31] * 4, "learned"),
        ([31] * 4, [30] * 4, "learned"),
        ([30.2] * 4, [30.2] * 4, None),
        ([29, 33, 29, 32], [30] * 4, None),
        ([-np.inf] * 4, [-np.inf] * 4, None),
        ([31] * 4, [32] * 4, "auto"),
        ([31] * 4, [29, 33, 29, 32], "auto"),
    ],
)
def test_the_result_is_weighed_against_the_learned_step_and_no_config(learned, untuned, scheme):
    tuned = tune(landscape(0.5), landscape(0.5), 12, 4)
    assert tuned.scores == pytest.approx([30.45] * 4, abs=0.1)
    assert better_scheme(tuned, np.array(learned), np.array(untuned), 0.02) == scheme
