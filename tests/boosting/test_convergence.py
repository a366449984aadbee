import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sosboost
from sosboost.boosting.frozen import fixed_point, ksvd_filter_matrix, linear_steps
from sosboost.errors import UsageError


def test_the_papers_figures():
    rates = sosboost.tau_star(1, 0.015, 1)
    assert float(rates) == pytest.approx(0.67, abs=0.005)
    gammas = [rates.gamma(rates.tau_star / 2), rates.gamma_star, rates.gamma(1)]
    assert gammas == pytest.approx([0.66, 0.33, 0.98], abs=0.0051)


@given(st.floats(-0.99, 5), st.floats(0, 0.5), st.floats(0.5, 1))
def test_the_closed_forms_equal_a_search(rho, low, high):
    rates = sosboost.tau_star(rho, low, high)
    taus = np.linspace(0, 1.5 * rates.tau_max, 3001)[1:]
    gammas = np.abs(np.outer(taus, rho * np.linspace(low, high, 9) - rho - 1) + 1).max(axis=1)
    assert rates.tau_star == pytest.approx(taus[gammas.argmin()], abs=2 * taus[0])
    assert rates.gamma_star == pytest.approx(gammas.min(), abs=2e-3)
    assert rates.tau_max == pytest.approx(taus[gammas < 1].max(), abs=2 * taus[0])


def test_rho_min_holds_for_every_eigenvalue():
    assert sosboost.tau_star(0, 0.2, 0.9).rho_min == pytest.approx(-1.25)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((1, 0.9, 0.2), "must not exceed"),
        ((-1.25, 0.2, 1), "above its minimum"),
        ((1, 0, 2), "at most 1"),
    ],
)
def test_impossible_parameters(arguments, message):
    with pytest.raises(UsageError, match=message):
        sosboost.tau_star(*arguments)


@pytest.mark.parametrize("rho", [1.0, -0.5])
def test_the_measured_rate_is_gamma(rho, camera, with_noise):
    noisy = with_noise(camera[40:56, 40:56], 25)
    matrix = ksvd_filter_matrix(noisy, 25, rho)
    rates, steady = (
        sosboost.tau_star(rho, *np.minimum(matrix.extreme_eigenvalues(), 1)),
        fixed_point(matrix, noisy, rho),
    )
    for tau in (rates.tau_star / 2, rates.tau_star, 1):
        errors = [np.linalg.norm(x - steady) for x in linear_steps(matrix, noisy, rho, tau, 12)]
        ratios = np.divide(errors[1:], errors[:-1])
        assert ratios.max() <= rates.gamma(tau) + 1e-5
        assert ratios[-1] > 0.9 * rates.gamma(tau)
