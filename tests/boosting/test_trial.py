"""The trial, with denoisers whose best scheme is known."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import sosboost
from sosboost import denoisers
from sosboost.blocks.run import restore_stack
from sosboost.blocks.stack import NoisyStack
from sosboost.boosting import trial, trial_crops
from sosboost.boosting.method import Boosting, Method, RowWithScheme
from sosboost.denoisers.contract import Denoiser
from sosboost.errors import SettingWarning
from sosboost.restore.results import Facts, Receiver

pytestmark = pytest.mark.filterwarnings("ignore::sosboost.errors.SosboostWarning")

CROP = (trial_crops.SIDE, trial_crops.SIDE)
NOISY = np.random.default_rng(0).normal(np.linspace(40, 220, 32), 25, (24, 32))
COLOUR = np.dstack([NOISY, NOISY[::-1], NOISY[:, ::-1]])


def blur(image, sigma):
    return gaussian_filter(image, 1.5, axes=(0, 1))


def oracle(image, sigma):
    """It knows each crop by heart, so that no scheme can improve on it."""
    if image.shape != CROP:
        return blur(image, sigma)
    crops = [255 * crop[..., 0] for crop in trial_crops._crops(1).values()]
    return max(crops, key=lambda crop: np.corrcoef(crop.ravel(), image.ravel())[0, 1])


def watched(denoiser, seen):
    def watch(image, sigma):
        if image.shape[:2] == CROP:
            seen.append((image.copy(), sigma))
        return denoiser(image, sigma)

    return watch


def facts_of(method, sigma=25):
    found = []
    restore_stack(NoisyStack(NOISY[None, ..., None], sigma, 255), method, Receiver(found.append))
    return found[0].facts


@pytest.mark.parametrize("image", [NOISY, COLOUR])
def test_a_weak_filter_gets_the_learned_step(image):
    options = {"denoiser": blur, "channel_axis": -1 if image.ndim == 3 else None}
    with pytest.warns(SettingWarning, match=r"sigma 25 in 255 chose the learned step, .* [1-9]\."):
        result = sosboost.boost(image, 25, **options)
    np.testing.assert_array_equal(result, sosboost.boost(image, 25, scheme="learned", **options))


def test_a_denoiser_that_nothing_improves_runs_once():
    with pytest.warns(SettingWarning, match="chose the plain pass"):
        result = sosboost.boost(NOISY, 25, denoiser=oracle)
    np.testing.assert_array_equal(result, sosboost.denoise(NOISY, 25, denoiser=oracle))


def test_a_loss_on_one_crop_outweighs_any_gain_on_the_others():
    def knows_the_coins(image, sigma):
        known = oracle(image, sigma)
        is_coins = np.array_equal(known, 255 * trial_crops._crops(1)["coins"][..., 0])
        return known if is_coins else blur(image, sigma)

    found = facts_of(Method(knows_the_coins, scheme="auto")).recipe.trial
    assert found["chosen"] == "plain"
    assert found["margin"] == -max(found["gains"].values()) > 0


def test_in_colour_one_crop_has_unrelated_channels():
    """The learned step gains on photos from what channels share, and may lose on false colour."""
    crops = trial_crops._crops(3).values()
    likeness = sorted(np.corrcoef(crop.reshape(-1, 3).T)[0, 1] for crop in crops)
    assert abs(likeness[0]) < 0.3 < likeness[1]


def test_the_rescaled_form_wins_where_only_a_lower_sigma_works():
    sigmas = []

    def timid(image, sigma):
        sigmas.append(sigma)
        return oracle(image, sigma) if sigma < 24 else image

    recipe = facts_of(Method(timid, scheme="auto")).recipe
    assert (recipe.scheme, recipe.trial["chosen"]) == ("sos", "rescaled sos")
    assert sigmas[-3:] == pytest.approx([25, 25 * 1.05 / 1.25, 25 * 1.05 / 1.25])


def test_a_scheme_that_makes_the_denoiser_fail_loses():
    def fails_when_strengthened(image, sigma):
        assert sigma == 25
        return blur(image, sigma)

    found = facts_of(Method(fails_when_strengthened, scheme="auto")).recipe.trial
    assert found["chosen"] == "learned"
    assert found["gains"]["sos"] is found["gains"]["rescaled sos"] is None


def test_a_denoiser_for_one_size_still_runs():
    with pytest.warns(SettingWarning, match="no scheme could be tried .*raised ValueError"):
        result = sosboost.boost(NOISY, 25, denoiser=lambda x, _: x * np.full(NOISY.shape, 0.5))
    np.testing.assert_allclose(result, NOISY / 2, atol=1e-3)


@pytest.mark.parametrize("white", [1, 255, 65535])
def test_a_callable_gets_the_crops_in_its_own_units(white):
    seen = []
    sosboost.boost(NOISY * white / 255, white / 5.1, denoiser=watched(blur, seen), data_range=white)
    bright, sigma = seen[0]
    assert sigma == pytest.approx(white * 50 / 255)
    assert 0.93 * white < bright[:50, :30].mean() < white
    assert bright[:50, :30].std() == pytest.approx(sigma, rel=0.05)


@pytest.mark.parametrize(
    "given",
    [{"rho": 0.25}, {"steps": 3}, {"tau": 1}, {"sigma_scale": 1.05}, {"scheme": "sos"}],
)
def test_given_parameters_run_as_given(given):
    seen, x = [], blur(NOISY, 25)
    for _ in range(2):
        x = blur(NOISY + 0.25 * x, 25) - 0.25 * x
    result = sosboost.boost(NOISY, 25, denoiser=watched(blur, seen), **given)
    np.testing.assert_allclose(result, x, atol=1e-3)
    assert not seen


@pytest.mark.parametrize(
    ("sigma", "levels"),
    [(25, [25]), (25.5, [25]), (22, [20, 25]), (27, [25, 30]), (1e-6, [1]), (1e6, [100])],
)
def test_the_levels_of_a_trial(sigma, levels):
    assert trial.levels_around(sigma) == levels


def test_between_two_levels_a_scheme_must_win_at_both():
    def trained_for_25(image, sigma):
        return oracle(image, sigma) if sigma > 24 else blur(image, sigma)

    method = Method(trained_for_25, scheme="auto")
    assert [facts_of(method, sigma).recipe.scheme for sigma in (20, 21)] == ["learned", None]


def test_threads_and_copies_of_a_method_share_one_trial_but_the_next_run_does_not():
    seen = []
    denoiser = watched(blur, seen)
    first = facts_of(Method(denoiser, scheme="auto"))
    calls = len(seen)
    method = Method(scheme="auto")
    copies = [replace(pickle.loads(pickle.dumps(method)), denoiser=denoiser) for _ in range(3)]
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(facts_of, copies)) == [first] * 3
    assert len(seen) == 2 * calls > 0


def test_a_plugin_gets_opponent_channels_and_a_new_instance_for_each_crop(monkeypatch):
    firsts = []

    class Stateful(Denoiser):
        def __init__(self, context, params):
            self.is_new = True

        def __call__(self, planes, sigma):
            assert self.is_new == (sigma == 25) or planes.shape[1:] != CROP
            self.is_new = False
            firsts.append(planes)
            return gaussian_filter(planes, 1.5, axes=(1, 2))

    monkeypatch.setattr(denoisers, "_resolved", lambda name: (Stateful,))
    method, found = Method("stateful", scheme="auto"), []
    stack = NoisyStack(COLOUR[None], 25, 255)
    monkeypatch.setattr(trial, "levels_around", lambda sigma: [25])
    restore_stack(stack, method, Receiver(found.append))
    assert None not in found[0].facts.recipe.trial["gains"].values()
    assert firsts[0][:, :50, :30].mean(axis=(1, 2)) == pytest.approx([425, 0, 0], abs=15)


def test_the_choice_survives_a_saved_block():
    facts = facts_of(Method(blur, scheme="auto"))
    assert Facts.from_json(facts.as_json()).recipe == replace(facts.recipe, notes=())


def test_a_row_may_name_its_scheme():
    rows = {
        10: RowWithScheme(rho=0.5, steps=2, scheme="learned"),
        25: RowWithScheme(steps=2, scheme="auto"),
        50: Boosting(rho=0.5, steps=2),
    }
    method = Method(oracle, scheme="auto", by_sigma=rows)
    assert [facts_of(method, at).recipe.scheme for at in (12, 25, 45)] == ["learned", None, "sos"]
    for asked in ({"scheme": "sos"}, {"boosting": Boosting(tau=1)}):
        recipe = facts_of(replace(method, **asked), 10).recipe
        assert (recipe.scheme, recipe.rho) == ("sos", 0.5)
