"""Each scheme around a linear filter, against its closed form."""

import numpy as np
import pytest

import sosboost
from sosboost.boosting import loop
from sosboost.boosting.recipe import Recipe
from sosboost.denoisers.contract import Denoiser
from sosboost.errors import DenoiserError, DivergenceError, UsageError

pytestmark = pytest.mark.filterwarnings("ignore:sigma .* is far")

SHAPE, IDENTITY = (6, 5), np.eye(30)
_BASIS = np.linalg.qr(np.random.default_rng(0).normal(size=(30, 30)))[0]
W = _BASIS * np.linspace(0.2, 1, 30) @ _BASIS.T
L = IDENTITY - W
Y = np.random.default_rng(1).normal(100, 25, 30)


def linear(image, sigma):
    return (W @ image.ravel()).reshape(SHAPE)


def boosted(denoiser=linear, **options):
    return sosboost.boost(Y.reshape(SHAPE), 25, denoiser=denoiser, **options).ravel()


@pytest.mark.parametrize("rho", [-0.5, 0.4, 1.0])
@pytest.mark.parametrize("tau", [0.3, "star", 1.0])
def test_sos_has_one_fixed_point_for_every_stable_tau(rho, tau):
    expected = np.linalg.solve(IDENTITY + rho * L, W @ Y)
    np.testing.assert_allclose(boosted(rho=rho, tau=tau, steps=120), expected, atol=2e-3)


@pytest.mark.parametrize(
    ("scheme", "rho", "expected"),
    [
        ("laplacian", 2.0, np.linalg.solve(IDENTITY + 2 * L, Y)),
        ("weighted-laplacian", 2.0, np.linalg.solve(W + 2 * L, W @ Y)),
        ("twicing", None, Y),
        ("bregman", None, Y),
        ("diffusion", None, np.linalg.matrix_power(W, 100) @ Y),
    ],
)
def test_the_other_fixed_points(scheme, rho, expected):
    np.testing.assert_allclose(boosted(scheme=scheme, rho=rho, steps=100), expected, atol=2e-3)


@pytest.mark.parametrize("steps", [1, 2, 5])
def test_bregman_equals_twicing_step_by_step(steps):
    expected = Y - np.linalg.matrix_power(L, steps) @ Y
    for scheme in ("bregman", "twicing"):
        np.testing.assert_allclose(boosted(scheme=scheme, steps=steps), expected, atol=1e-3)


@pytest.mark.filterwarnings("ignore::sosboost.errors.SettingWarning")
def test_the_first_call_is_at_sigma_and_later_ones_at_sigma_hat():
    sigmas = []
    boosted(lambda x, s: sigmas.append(s) or linear(x, s), sigma_scale=1.2, steps=3, strength=2)
    assert sigmas == pytest.approx([50, 60, 60])


def test_tol_stops_at_the_first_small_step():
    seen = []
    boosted(rho=0.5, tau=1, tol=1e-3, callback=lambda step, image: seen.append(image))
    changes = np.sqrt(np.mean(np.diff(seen, axis=0) ** 2, axis=(1, 2)))
    assert changes[-1] < 25e-3 <= changes[-2]


def test_divergence_says_what_to_change():
    with pytest.raises(
        DivergenceError, match=r"diverged at step \d; lower rho, or keep tau under 0.5"
    ):
        boosted(rho=3, tau=1, steps=50)


def test_nan_stops_the_run():
    with pytest.raises(DenoiserError, match="NaN"):
        boosted(lambda image, sigma: image * np.nan)


def test_an_unstable_choice_is_warned_of():
    with pytest.warns(UserWarning, match="rho 1.2 and tau 1 lie outside the stable range"):
        boosted(rho=1.2, tau=1, steps=2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rho": -1}, "rho must be above its minimum of -1"),
        ({"tau": 0}, "tau must be greater than 0"),
        ({"steps": 0}, "steps must be greater than 0"),
        ({"scheme": "weighted-laplacian", "rho": 0}, "rho must be above 0"),
        ({"scheme": "sauce"}, "unknown scheme 'sauce'"),
    ],
)
def test_impossible_parameters(options, message):
    with pytest.raises(UsageError, match=message):
        boosted(**options)


class Shrinker(Denoiser):
    """Pulls pixels towards the mean, by an amount that follows their scale."""

    def __init__(self, clips):
        self.clips = clips

    def __call__(self, planes, sigma):
        planes = np.clip(planes, 0, 255) if self.clips else planes
        return planes - np.clip(planes - planes.mean(), -sigma, sigma)


@pytest.mark.parametrize("scheme", ["sos", "laplacian", "weighted-laplacian", "twicing"])
def test_the_rescaled_form_hides_that_a_denoiser_clips(scheme):
    noisy = np.random.default_rng(0).uniform(100, 250, (1, 8, 8)).astype(np.float32)
    recipe = Recipe(scheme, 1.5, 0.5, 1.1, 3)
    free, clipping = (
        [x for _, x in loop.boost(Shrinker(clips), None, noisy, 20, recipe)]
        for clips in (False, True)
    )
    np.testing.assert_allclose(clipping, free, atol=1e-3)
