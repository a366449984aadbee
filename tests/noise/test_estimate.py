import json

import numpy as np
import pytest
from PIL import Image, ImageDraw
from scipy import ndimage
from skimage import data

import sosboost
from sosboost.noise.add import add_noise


@pytest.fixture(scope="module")
def photo():
    """Not among the photos that the estimator was fitted on."""
    return data.chelsea()[20:276, 100:356].astype(float)


@pytest.fixture(scope="module")
def gray(photo):
    return photo.mean(axis=2)


def blurred_noise(shape, width, sigma):
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=shape), width)
    return sigma * noise / noise.std()


@pytest.mark.parametrize("sigma", [10, 25, 50])
def test_white_noise(sigma, gray, with_noise):
    model = sosboost.estimate_noise(with_noise(gray, sigma))
    assert float(model) == pytest.approx(sigma, abs=1)
    assert (model.spectra, model.curves[0].kind) == (None, "constant")


def test_each_channel_has_its_own_level(photo, with_noise):
    model = sosboost.estimate_noise(with_noise(photo, [20, 10, 30]), channel_axis=-1)
    assert [curve.sigma for curve in model.curves] == pytest.approx([20, 10, 30], abs=1.5)


def test_poisson_gaussian_noise(gray):
    random = np.random.default_rng(0)
    model = sosboost.estimate_noise(random.normal(4 * random.poisson(gray / 4), 6) + 100)
    record = json.loads(json.dumps(model.as_record(), allow_nan=False))["channels"][0]
    assert record["kind"] == "poisson-gaussian"
    assert record["gain"] == pytest.approx(4, rel=0.15)
    assert record["gain"] * 220 + record["offset"] == pytest.approx(4 * 120 + 36, rel=0.08)
    assert "Poisson-Gaussian" in model.describe()


def test_noise_that_peaks_in_the_midtones(with_noise):
    ramp = np.tile(np.linspace(0, 255, 384), (256, 1))
    curve = sosboost.estimate_noise(with_noise(ramp, 4 + 8 * np.sin(ramp * np.pi / 255))).curves[0]
    assert curve.kind == "curve"
    assert np.sqrt(curve.variance_at([30, 128, 225])) == pytest.approx([6.9, 12, 6.9], rel=0.2)


def test_correlated_noise(gray):
    model = sosboost.estimate_noise(gray + blurred_noise(gray.shape, (0, 0.9), 15))
    assert model.sigma == pytest.approx(15, rel=0.2)
    assert model.correlation() == pytest.approx((0, np.exp(-1 / (4 * 0.9**2))), abs=0.12)


@pytest.mark.parametrize("filler", [0, 255, 91, np.nan])
def test_padded_masked_and_saturated_areas_do_not_count(filler, gray, with_noise):
    noisy = np.pad(with_noise(gray, 12), 70, constant_values=filler)
    noisy[100:180, 90:250] = filler
    assert sosboost.estimate_noise(noisy).sigma == pytest.approx(12, rel=0.06)


def test_texture_is_not_noise(with_noise):
    y, x = np.indices((256, 256))
    ridges = 128 + 60 * np.sin(np.hypot(y + 40, x - 90) * 0.7)
    assert sosboost.estimate_noise(with_noise(ridges, 10)).sigma == pytest.approx(10, rel=0.15)


def test_jpeg_blocks_do_not_hide_the_noise(gray, with_noise, tmp_path):
    Image.fromarray(with_noise(gray, 12).clip(0, 255).astype("u1")).save(
        tmp_path / "a.jpg", quality=75
    )
    noisy = np.asarray(Image.open(tmp_path / "a.jpg"))
    assert sosboost.estimate_noise(noisy).sigma == pytest.approx(np.std(noisy - gray), rel=0.2)


def drawing():
    image = Image.new("RGB", (300, 200), "white")
    pen = ImageDraw.Draw(image)
    pen.ellipse((20, 20, 140, 120), "red", "black", 3)
    pen.line((0, 190, 300, 60), "blue", 2)
    for top in range(0, 200, 14):
        pen.text((150, top), "The quick brown fox jumps over", "black")
    return np.asarray(image)


@pytest.mark.parametrize(
    "image",
    [
        drawing(),
        np.full((40, 40, 3), 7, "u1"),
        np.dstack([np.hypot(*np.indices((150, 150)))] * 3).astype("u1"),
        np.dstack([np.add.outer(np.arange(99), 0.7 * np.arange(99))] * 3),
        np.dstack([np.indices((64, 64)).sum(axis=0) % 2 * 255] * 3).astype("u1"),
        np.dstack([np.kron(np.indices((20, 20)).sum(axis=0) % 2, np.ones((3, 3)))] * 3),
    ],
    ids=["drawing", "flat", "radial ramp", "float ramp", "pixel chessboard", "chessboard"],
)
@pytest.mark.filterwarnings("ignore::sosboost.errors.NoiseWarning")
def test_noise_free_pictures_come_back_unchanged(image):
    np.testing.assert_array_equal(sosboost.boost(image, channel_axis=-1), image)


@pytest.mark.filterwarnings("ignore::sosboost.errors.NoiseWarning")
def test_a_clean_photo_is_barely_touched(photo):
    assert np.std(sosboost.boost(photo, channel_axis=-1) - photo) < 255 / 10 ** (40 / 20)


def test_a_sigma_in_the_wrong_unit_is_warned_of(gray, with_noise):
    with pytest.warns(UserWarning, match=r"sigma 0.1 is far from the estimated 2\d"):
        sosboost.denoise(with_noise(gray, 25), 0.1, denoiser="wavelet")


def test_added_noise_depends_on_the_seed_and_name_alone():
    black = np.zeros((1, 200, 200, 1), np.uint8)
    noise = add_noise(black, 25, 0, "a.png")
    assert (noise.mean(), noise.std()) == pytest.approx((0, 25), abs=0.3)
    np.testing.assert_allclose(add_noise(black + 9, 25, 0, "a.png") - 9, noise, atol=1e-4)
    for other in (add_noise(black, 25, 1, "a.png"), add_noise(black, 25, 0, "b.png")):
        assert abs(np.mean(noise * other)) < 0.03 * 25**2
