import numpy as np
import pytest
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

import sosboost
from sosboost.compute import metrics, strips
from sosboost.compute.scale import content_of, infer_range, local_means, nominal_scale
from sosboost.errors import UsageError


@pytest.fixture
def noisy(astronaut, with_noise):
    return with_noise(astronaut[:40, :50], 20)


def nlm(image, sigma=20, **options):
    return sosboost.denoise(image, sigma, denoiser="nlm", **options)


def test_the_channel_axis_may_be_anywhere(noisy):
    first = nlm(noisy.transpose(2, 0, 1), channel_axis=0)
    np.testing.assert_allclose(first.transpose(1, 2, 0), nlm(noisy, channel_axis=-1), atol=1e-3)


def test_other_axes_and_unrelated_channels_go_plane_by_plane(noisy):
    plane = noisy[..., 0]
    np.testing.assert_allclose(nlm(np.stack([plane] * 3))[2], nlm(plane), atol=1e-3)
    unrelated = np.dstack([plane, noisy[::-1, ::-1, 1]])
    np.testing.assert_array_equal(nlm(unrelated, channel_axis=2)[..., 0], nlm(plane))


@pytest.mark.parametrize(
    ("given", "returned"), [("u1", "f4"), (">i2", "f4"), ("f2", "f4"), ("i4", "f8"), ("f8", "f8")]
)
def test_the_input_is_untouched_and_floats_come_back_in_its_units(given, returned, noisy):
    image = noisy[..., 0].clip(0, 255).astype(given)
    image.flags.writeable = False
    result = nlm(image)
    assert result.dtype == returned
    assert result.mean() == pytest.approx(image.mean(dtype=float), abs=1)
    np.testing.assert_array_equal(nlm(image, 0), image)


def test_a_percentage_is_of_the_data_range(noisy):
    np.testing.assert_array_equal(nlm(noisy[..., 0], "10%", data_range=200), nlm(noisy[..., 0], 20))


@pytest.mark.parametrize(
    ("image", "options", "message"),
    [
        (np.ones((9, 9)), {"sigma": -1}, "must not be negative"),
        (np.ones((9, 9)), {"sigma": "much"}, "a number, a percentage or 'auto'"),
        (np.ones((9, 9)), {"sigma": np.nan}, "finite"),
        (np.ones((9, 9)), {"preset": "best"}, "unknown preset"),
        (np.ones((9, 9)), {"data_range": 0}, "greater than 0"),
        (np.ones(9), {}, "rows and columns"),
        (np.ones((0, 9)), {}, "rows and columns"),
        (np.ones((9, 9), complex), {}, "real numbers"),
        (np.ones((9, 9, 3)), {"channel_axis": 3}, "not an axis"),
    ],
)
def test_bad_arguments(image, options, message):
    with pytest.raises(UsageError, match=message):
        sosboost.denoise(image, **options)


def test_a_forgotten_channel_axis_is_warned_of():
    with pytest.warns(UserWarning, match="channel_axis=-1"):
        nlm(np.ones((9, 9, 3)), 0)


def test_masked_pixels_are_left_alone_like_nan(noisy):
    image = np.ma.masked_greater(noisy[..., 0], 220)
    np.testing.assert_array_equal(nlm(image), nlm(image.filled(np.nan)))


def test_metrics_equal_scikit_images_in_any_strips(astronaut, with_noise, monkeypatch):
    monkeypatch.setattr(strips, "STRIP_PIXELS", 1000)
    clean, image = astronaut.astype(np.uint8), with_noise(astronaut, 30)
    stored = image.clip(0, 255)
    assert metrics.psnr(clean, image, 255) == pytest.approx(
        peak_signal_noise_ratio(astronaut, stored, data_range=255)
    )
    assert metrics.ssim(clean, image, 255) == pytest.approx(
        structural_similarity(astronaut, stored, data_range=255, channel_axis=2)
    )


@pytest.mark.parametrize(
    ("gain", "offset", "expected"), [(1 / 255, 0, 1), (1, 0, 255), (2, -900, 400)]
)
def test_the_range_of_floats(gain, offset, expected):
    ramp = np.tile(np.linspace(20, 220, 64), (64, 1))[None, ..., None]
    assert infer_range([ramp * gain + offset]) == pytest.approx(expected)


def test_twelve_bits_in_sixteen_are_recognised(camera):
    stack = (16 * camera).astype(np.uint16)[None, ..., None]
    assert nominal_scale(stack, 65535, content_of(local_means(stack))) == (0, 4096)


def test_a_plugin_may_use_the_contracts_other_names():
    from sosboost.denoisers.contract import Denoiser, ImageContext, Situation

    class Plugin(Denoiser):
        emphasis = 0.2

    assert (Plugin.spectrum_weighting, Situation) == (0.2, ImageContext)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dtype": "wide"}, "no NumPy type"),
        ({"dtype": complex}, "real numbers"),
        ({"dtype": "uint8", "no_data": -9999}, "cannot hold"),
        ({"no_data": "none"}, "must be a number"),
    ],
)
def test_a_wrong_type_or_marker_is_refused(options, message):
    with pytest.raises(UsageError, match=message):
        nlm(np.ones((9, 9)), **options)
