"""A noise model that is kept and given back, from Python."""

import json

import numpy as np
import pytest
from scipy import ndimage

import sosboost
from sosboost.errors import UsageError

RGB = {"channel_axis": -1}


@pytest.fixture(scope="module")
def grainy(cat):
    """8-bit, with coarse noise that grows with light."""
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=cat.shape), (0.7, 0.7, 0))
    return np.rint(cat + 1.3 * np.sqrt(cat) * noise / noise.std()).clip(0, 255).astype(np.uint8)


@pytest.fixture(scope="module")
def model(grainy):
    return sosboost.estimate_noise(grainy, **RGB)


@pytest.mark.parametrize("run", [sosboost.denoise, sosboost.boost])
def test_a_saved_model_is_used_whole(run, cat, grainy, model, gain, tmp_path):
    model.save(tmp_path / "camera.json")
    loaded = sosboost.load_noise(tmp_path / "camera.json")
    blind, given, level = (
        gain(cat, grainy, run(grainy, noise, **RGB)) for noise in (None, loaded, float(model))
    )
    assert given == pytest.approx(blind, abs=0.02)
    assert given > level + 1


def test_a_model_follows_the_depth_of_the_type(grainy, model):
    deep = sosboost.denoise(grainy * np.uint16(257), model, **RGB)
    np.testing.assert_allclose(deep / 257, sosboost.denoise(grainy, model, **RGB), atol=0.3)
    for other_units in (grainy / 255, grainy.astype(np.uint16)):
        with pytest.raises(UsageError, match="same units"):
            sosboost.denoise(other_units, model, **RGB)


def test_a_model_is_for_its_own_channels(grainy, model):
    with pytest.raises(UsageError, match="for 3 channels, but the image has 1"):
        sosboost.denoise(grainy[..., 0], model)
    gray = grainy[..., [1, 1, 1]]
    of_gray = sosboost.estimate_noise(gray, **RGB)
    np.testing.assert_allclose(
        sosboost.denoise(gray, of_gray, **RGB), sosboost.denoise(gray, **RGB), atol=0.01
    )
    with pytest.raises(UsageError, match="this is in colour"):
        sosboost.denoise(grainy, of_gray, **RGB)


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("sigma", -1), ("sigma", "9"), ("sigma", 900), ("sigma", float("nan")), ("basis", [[1]]),
        ("basis", np.ones((3, 3)).tolist()), ("spectra", [[[1]]]), ("by_place", [[-1]]),
        ("channels", []), ("channels", [{}]), ("channels", 3), ("mosaic", "no"), ("size", [1]),
    ],
)  # fmt: skip
def test_a_damaged_profile_is_refused(key, value, model, tmp_path):
    model.save(path := tmp_path / "camera.json")
    profile = json.loads(path.read_text())
    profile["models"][0][key] = value
    path.write_text(json.dumps(profile))
    with pytest.raises(UsageError, match=r"camera\.json: is a damaged noise profile"):
        sosboost.load_noise(path)


@pytest.mark.filterwarnings("error")
def test_rgba_is_denoised_as_rgb(grainy):
    rgb = grainy[:96, :96]
    result = sosboost.denoise(np.dstack([rgb, np.full((96, 96), 255, np.uint8)]), **RGB)
    np.testing.assert_array_equal(result[..., :3], sosboost.denoise(rgb, **RGB))
    assert (result[..., 3] == 255).all()


def test_four_unrelated_channels_go_one_by_one(grainy):
    four = np.dstack([np.rot90(grainy[:64, :64, 1], turns) for turns in range(4)])
    result = sosboost.denoise(four, 12, **RGB)
    np.testing.assert_array_equal(result[..., 3], sosboost.denoise(four[..., 3], 12))


@pytest.mark.parametrize(
    ("options", "note"),
    [
        ({}, "no noise is found"),
        ({"sigma": 5, "strength": 80}, "a factor, not a percentage"),
        ({"sigma": 5, "scheme": "learned", "rho": 1}, "has no rho"),
    ],
)
def test_the_commands_notes_are_warnings(options, note):
    with pytest.warns(UserWarning, match=note):
        sosboost.boost(np.full((32, 32), 9), **options)


def edited_profile(model, path, edit, version=2):
    model.save(path)
    profile = json.loads(path.read_text()) | {"version": version}
    edit(profile["models"][0])
    path.write_text(json.dumps(profile))
    return path


@pytest.fixture(scope="module")
def photon_model(cat):
    model = sosboost.estimate_noise(4.0 * np.random.default_rng(0).poisson(cat[..., 1]))
    assert model.counts_photons
    return model


def test_a_sigma_that_was_halved_by_hand_is_refused(photon_model, tmp_path):
    def halve(table):
        table["sigma"] = table["channels"][0]["sigma"] = table["sigma"] / 2

    with pytest.raises(UsageError, match=r"does not follow from its variances.*--strength"):
        sosboost.load_noise(edited_profile(photon_model, tmp_path / "a.json", halve))


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("key", ["variance", "brightness", "extent"])
def test_a_huge_value_is_refused(key, version, photon_model, tmp_path):
    def spoil(table):
        table["channels"][0][key][1] = 1e60

    with pytest.raises(UsageError, match="--strength"):
        sosboost.load_noise(edited_profile(photon_model, tmp_path / "a.json", spoil, version))


def test_a_far_darker_exposure_is_in_the_same_units():
    random, ramp = np.random.default_rng(0), np.tile(np.linspace(0, 1, 128), (128, 1))
    bright, dark = (random.normal(random.poisson(ramp * light), 5) for light in (2000, 10))
    model = sosboost.estimate_noise(bright)
    assert model.in_units_of(dark[None, ..., None], None).sigma == model.sigma


@pytest.mark.parametrize("version", [1, 2])
def test_a_profile_keeps_no_burnt_sky(version, cat, with_noise, gain, tmp_path):
    clean = cat[:128, :128, 1]
    burnt, noisy = with_noise(clean, 12), with_noise(clean, 12)
    burnt[:48] = 255
    model = sosboost.estimate_noise(burnt)
    assert model.by_place.extremes[0] == 0

    def as_version_1_had_it(table):
        if version == 1:
            table["by_place"] = model.by_place.factors.tolist()

    path = edited_profile(model, tmp_path / "a.json", as_version_1_had_it, version)
    result = sosboost.denoise(noisy, sosboost.load_noise(path))
    assert gain(clean[:32], noisy[:32], result[:32]) > 3


def test_a_profile_keeps_a_drift_of_the_level_beside_a_burnt_sky(cat, tmp_path):
    noisy = np.random.default_rng(0).normal(cat[..., 1], np.linspace(6, 24, 192))
    noisy[:48] = 400
    sosboost.estimate_noise(noisy).save(tmp_path / "a.json")
    factors = sosboost.load_noise(tmp_path / "a.json").by_place.factors
    assert factors.min() > 0.3
    assert factors[:, -1].mean() > 2 * factors[:, 0].mean()


@pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:images in which no noise")
@pytest.mark.parametrize("sigma", [None, 9])
def test_a_plane_of_nothing_but_nan_draws_no_warning_from_numpy(sigma):
    stack = np.random.default_rng(0).normal(100, 9, (2, 64, 64))
    stack[0] = np.nan
    result = sosboost.denoise(stack, sigma, denoiser="wavelet", remove_stripes=True)
    assert np.isnan(result[0]).all() and result[1].std() < 5


def test_a_run_with_a_profile_finds_its_own_pictures_clean_areas(cat, with_noise):
    noisy = with_noise(cat[:128, :128, 1], 12)
    framed = noisy.copy()
    framed[:48], framed[20:22, 10:100] = 250, 246
    result = sosboost.denoise(framed, sosboost.estimate_noise(noisy))
    np.testing.assert_allclose(result[:30], framed[:30], atol=1e-3)
    assert np.std(sosboost.denoise(noisy, sosboost.estimate_noise(framed))[:30] - noisy[:30]) > 8
