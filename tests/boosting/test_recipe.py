import pytest

from sosboost.boosting.method import Boosting, Method
from sosboost.boosting.recipe import settle
from sosboost.denoisers import BUILT_IN
from sosboost.notes import Kind, Note


def recipe(sigma=25.0, channels=1, **method):
    return settle(Method(**{"scheme": "sos"} | method), sigma, sigma, channels, 0.0)


def numbers(found):
    return found.rho, found.tau, found.sigma_scale, found.steps


@pytest.mark.parametrize(
    ("denoiser", "sigma", "expected"),
    [
        ("nlm", 25, (0.4, 1, 1.1, 2)),
        ("nlm", 37.5, (0.45, 1, 1.075, 2)),
        ("ksvd", 2, (0.3, 1, 1, 30)),
        ("bm3d-ref", 200, (0.43, 1, 1.11, 3)),
    ],
)
def test_the_papers_rows_are_interpolated(denoiser, sigma, expected):
    assert numbers(recipe(sigma, denoiser=denoiser, preset="paper")) == pytest.approx(expected)


def test_tau_star_takes_the_second_table():
    found = recipe(75, denoiser="ksvd", preset="paper", boosting=Boosting(tau="star"))
    assert numbers(found) == pytest.approx((1.2, 2 / 3.2, 1, 30))


def test_flags_beat_rows_and_rows_beat_the_preset():
    rows = {10: Boosting(0.2, 0.5), 30: Boosting(0.6, 0.9)}
    found = recipe(denoiser="nlm", preset="paper", by_sigma=rows, boosting=Boosting(tau=0.7))
    assert numbers(found) == pytest.approx((0.5, 0.7, 1.1, 2))


def test_a_row_of_one_step_says_so_and_gives_way_to_the_user():
    rows = {25: Boosting(0.2, 1.0, 1.0, 1)}
    assert recipe(by_sigma=rows).steps == 1
    assert recipe(by_sigma=rows).notes == (Note(Kind.NOT_BOOSTED),)
    asked = recipe(by_sigma=rows, boosting=Boosting(rho=0.5))
    assert (asked.steps, asked.notes) == (3, ())


def test_an_unused_parameter_is_not_dropped_silently():
    found = recipe(scheme="twicing", boosting=Boosting(rho=2))
    assert (found.rho, *map(str, found.notes)) == (
        None,
        "the twicing scheme has no rho; it is ignored",
    )


def test_an_untuned_denoiser_is_pointed_to_tune():
    assert Note(Kind.NOT_TUNED) in recipe(denoiser="py:mine:denoise").notes


@pytest.mark.parametrize("name", BUILT_IN)
@pytest.mark.parametrize("channels", [1, 3])
def test_every_default_is_tuned_stable_and_starts_with_the_plain_pass(name, channels):
    for sigma in range(1, 111):
        found = recipe(sigma, channels, denoiser=name)
        assert (found.instability, found.strength) == (None, 1)
        assert Note(Kind.NOT_TUNED) not in found.notes


@pytest.mark.parametrize("rho", [0.1, 1, 3])
def test_a_rho_of_the_users_own_gets_a_stable_tau(rho):
    assert recipe(denoiser="nlm", boosting=Boosting(rho=rho)).instability is None
