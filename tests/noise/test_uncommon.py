"""Noise that one curve for each channel and the network's reading do not describe."""

import io

import numpy as np
import pytest
from PIL import Image, ImageDraw
from scipy import ndimage

import sosboost
from sosboost.errors import DefectWarning, UsageError

RGB = {"channel_axis": -1}
MATRIX = np.array([[1.8, -0.7, -0.1], [-0.25, 1.6, -0.35], [0.05, -0.65, 1.6]])


def eight_bit(image):
    return np.rint(image).clip(0, 255).astype(np.uint8)


def as_jpeg(image, quality):
    Image.fromarray(image).save(file := io.BytesIO(), "jpeg", quality=quality)
    return np.asarray(Image.open(file))


@pytest.fixture(scope="module")
def linear(cat):
    """Clean and noisy linear light."""
    random, light = np.random.default_rng(0), (cat[:128, :128] / 255) ** 2.2
    return light, random.normal(random.poisson(300 * light) / 300, 0.003)


@pytest.mark.parametrize("seed", range(4))
def test_noise_is_measured_around_a_large_hole(seed, cat):
    noisy = np.random.default_rng(seed).normal(cat[:96, :96, 1], 15)
    noisy[12:84, 12:84] = np.nan
    assert sosboost.estimate_noise(noisy).sigma == pytest.approx(15, rel=0.1)


def test_labels_around_a_large_hole_have_no_noise():
    labels = np.random.default_rng(0).integers(9, size=(8, 8)).repeat(13, 0).repeat(13, 1) * 20.0
    labels[12:-12, 12:-12] = np.nan
    assert sosboost.estimate_noise(labels).sigma == 0


@pytest.mark.parametrize("from_profile", [False, True])
@pytest.mark.filterwarnings("ignore::sosboost.errors.SceneWarning")
def test_a_lamp_leaves_the_rest_of_the_picture_as_clean(from_profile, linear, gain):
    light, noisy = linear
    lit, below = noisy.copy(), np.s_[40:]
    lit[10:22, 60:72] = 5000
    model = sosboost.estimate_noise(noisy, **RGB) if from_profile else None
    alone, beside = (
        gain(light[below], noisy[below], sosboost.denoise(image, model, **RGB)[below])
        for image in (noisy, lit)
    )
    assert beside > alone - 0.3


@pytest.mark.filterwarnings("ignore::sosboost.errors.SceneWarning")
def test_a_colour_matrix_is_undone_and_a_profile_keeps_it(linear, gain, tmp_path):
    light, noisy = (image @ MATRIX.T for image in linear)
    by_hand = sosboost.denoise(linear[1], **RGB) @ MATRIX.T
    result = sosboost.denoise(noisy, **RGB)
    assert gain(light, noisy, result) > gain(light, noisy, by_hand) - 1
    sosboost.estimate_noise(noisy, **RGB).save(tmp_path / "a.json")
    profile = sosboost.load_noise(tmp_path / "a.json")
    assert profile.as_record()["colour_matrix"]
    given = sosboost.denoise(noisy, profile, **RGB)
    assert gain(light, noisy, given) > gain(light, noisy, by_hand) - 1
    noisy[5, 5, 0] = np.nan
    assert np.isnan(sosboost.denoise(noisy, denoiser="wavelet", **RGB)).sum() == 1
    with pytest.raises(UsageError, match="some pixels lack one"):
        sosboost.denoise(noisy, profile, **RGB)


def test_unmixed_noise_gets_no_colour_matrix(linear):
    assert sosboost.estimate_noise(linear[1], **RGB).unmixing is None


def test_noise_that_jumps_along_contours_is_followed(cat, gain):
    clean = ndimage.gaussian_filter(cat[:160, :160], (1, 1, 0))
    brightest = clean.max(axis=2)
    is_short_exposure = brightest > np.quantile(brightest, 0.85)
    sigmas = np.where(is_short_exposure, 14, 3)[..., None]
    noisy = np.random.default_rng(0).normal(clean, sigmas)
    result = sosboost.denoise(noisy, **RGB)
    assert gain(*(image[is_short_exposure] for image in (clean, noisy, result))) > 10


def test_wide_colour_blotches_are_read_at_their_strength(cat):
    random = np.random.default_rng(0)
    blobs = ndimage.gaussian_filter(random.normal(size=(192, 192, 2)), (3.5, 3.5, 0))
    noise = 5 * blobs / blobs.std() @ [[0, -0.344, 1.772], [1.402, -0.714, 0]]
    noisy = eight_bit(random.normal(0.3 * cat + 40 + noise, 2))
    assert sosboost.estimate_noise(noisy, **RGB).sigma > 0.75 * noise.std()


def test_speckle_that_turns_with_a_fan_is_noise():
    field = ndimage.gaussian_filter(
        np.random.default_rng(0).normal(size=(2, 300, 150)), (0, 1.4, 1.6)
    )
    decibels = 10 * np.log10((field**2).sum(axis=0))
    down, across = np.indices((192, 192)) + np.array([70, -96])[:, None, None]
    beams = [1.3 * (np.hypot(down, across) - 60), 75 + 75 * np.arctan2(across, down)]
    speckle = 3.5 * ndimage.map_coordinates(decibels - decibels.mean(), beams, order=1)
    found = sosboost.estimate_noise(eight_bit(120 + speckle)).sigma
    assert found == pytest.approx(speckle.std(), rel=0.2)


@pytest.fixture(scope="module")
def drawing():
    random, canvas = np.random.default_rng(0), Image.new("RGB", (384, 384), (240, 240, 235))
    for corner in random.uniform(0, 300, (10, 2)):
        box = [*corner, *(corner + random.uniform(40, 150, 2))]
        ImageDraw.Draw(canvas).ellipse(box, tuple(random.integers(130, 240, 3)), (20, 20, 20), 3)
    return np.asarray(canvas.reduce(2))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("quality", "step"), [(50, 25), (80, 10)])
def test_the_ringing_in_a_drawing_is_read_from_its_compression(quality, step, drawing, gain):
    stored = as_jpeg(drawing, quality)
    assert sosboost.estimate_noise(stored, **RGB).sigma == pytest.approx(0.6 * step, rel=0.1)
    assert gain(1.0 * drawing, stored, sosboost.denoise(stored, **RGB).clip(0, 255)) > 0.5


def test_only_a_compressed_drawing_has_ringing(drawing, cat):
    assert sosboost.estimate_noise(drawing, **RGB).sigma == 0
    page = np.full((192, 288, 3), 255, np.uint8)
    page[:, :192] = eight_bit(np.random.default_rng(0).normal(cat, 6))
    assert not sosboost.estimate_noise(as_jpeg(page, 80), **RGB).is_ringing
    screenshot = drawing.copy()
    screenshot[:80, :80] = page[:80, :80]
    assert not sosboost.estimate_noise(as_jpeg(screenshot, 80), **RGB).is_ringing


@pytest.mark.filterwarnings("ignore:images in which no noise")
def test_specks_on_a_scan_are_named_and_removed_on_request():
    clean = np.full((96, 96), 255, np.uint8)
    clean[8:88:16, 8:88] = 0
    clean = ndimage.minimum_filter(clean, 5)
    clean[90:94, 90:94] = 0  # A full stop.
    scan = clean.copy()
    scan[15:88:16, 10:88:12] = scan[16:88:16, 10:88:12] = 0
    scan[8:88:16, 20:80:20] = 255
    with pytest.warns(DefectWarning, match="has specks; remove_hot_pixels=True"):
        np.testing.assert_array_equal(sosboost.denoise(scan), scan)
    np.testing.assert_array_equal(sosboost.denoise(scan, remove_hot_pixels=True), clean)


@pytest.mark.filterwarnings("ignore:images in which no noise")
def test_dither_is_named_with_a_sigma_that_smooths_it(cat, gain):
    clean = cat[:96, :96]
    dithered = np.asarray(Image.fromarray(eight_bit(clean)).convert("P").convert("RGB"))
    with pytest.warns(DefectWarning, match=r"dithered.*sigma=\d+ smooths it"):
        sosboost.denoise(dithered, **RGB)
    sigma = sosboost.estimate_noise(dithered, **RGB).defects.dither
    assert gain(clean, dithered, sosboost.denoise(dithered, sigma, **RGB)) > 8


@pytest.mark.parametrize(("size", "is_named"), [(0.5, False), (2, True)])
def test_only_visible_banding_is_named(size, is_named):
    random = np.random.default_rng(0)
    banded = eight_bit(random.normal(100 + size * random.normal(size=(128, 1)), 1.5, (128, 256)))
    assert bool(sosboost.estimate_noise(banded).defects.row_stripes) == is_named
    assert sosboost.estimate_noise(banded.astype("u2")).defects.row_stripes > 0.3
