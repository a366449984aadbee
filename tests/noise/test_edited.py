"""Pictures as people have them: on a page, beside another, toned, or through a camera's curve."""

import io

import numpy as np
import pytest
from PIL import Image, ImageFilter
from scipy import ndimage
from skimage import data

import sosboost
from sosboost.noise.estimate import bands

RGB = {"channel_axis": -1}
PHOTO = np.s_[37:197, 45:205]


def eight_bit(image):
    return np.clip(np.rint(image), 0, 255).astype(np.uint8)


@pytest.fixture(scope="module")
def pair():
    """A soft photo, and the same with coarse noise."""
    clean = ndimage.zoom(data.chelsea()[60:140, 160:240].astype(float), (2, 2, 1)).clip(0)
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=clean.shape), 0.6)
    return clean, eight_bit(clean + 12 * noise / noise.std())


@pytest.fixture(scope="module")
def gain_alone(pair, gain):
    return gain(*pair, sosboost.boost(pair[1], **RGB))


@pytest.fixture(params=["ramp", "burnt", "text", "photo"])
def ground(request, page):
    ramp = np.linspace(0, 1, 256)[:, None, None] * np.ones((320, 3))
    grounds = {
        "ramp": 200 + 40 * ramp,
        "burnt": 255 - 4 * ramp,
        "text": np.tile(page, (2, 2))[:256, :320, None] * np.ones(3),
        "photo": ndimage.gaussian_filter(data.rocket()[:256, :320], (1, 1, 0)),
    }
    return request.param, eight_bit(grounds[request.param])


def test_a_calm_ground_hides_no_noise_and_stays_as_it_is(ground, pair, gain_alone, gain):
    name, picture = ground
    picture[PHOTO] = pair[1]
    result = sosboost.boost(picture, **RGB)
    assert gain(*pair, result[PHOTO]) > gain_alone - 0.7
    rim = np.ones((160, 160), bool)
    rim[4:-4, 4:-4] = False
    assert gain(*(part[rim] for part in (*pair, result[PHOTO]))) > gain_alone / 2
    change = np.abs(result - picture)[:, 240:]
    assert change.max() <= (2 if name == "photo" else 0)


@pytest.mark.parametrize("table", ["sepia", "heat", "rainbow"])
def test_a_colour_table_is_undone(table, cat, with_noise, gain):
    knots = {
        "sepia": [(0, 0, 0), (160, 112, 70), (255, 248, 230)],
        "heat": [(0, 0, 0), (255, 0, 0), (255, 255, 0), (255, 255, 255)],
        "rainbow": [(0, 0, 255), (0, 255, 255), (255, 255, 0), (255, 0, 0)],
    }[table]

    def shown(gray):
        levels = np.linspace(0, 255, len(knots))
        return np.dstack([np.interp(gray, levels, channel) for channel in np.transpose(knots)])

    gray = eight_bit(with_noise(cat[..., 1], 12))
    clean, noisy = shown(cat[..., 1]), eight_bit(shown(gray))
    by_hand = gain(clean, noisy, shown(sosboost.boost(gray, 12)))
    assert gain(clean, noisy, sosboost.boost(noisy, **RGB)) > by_hand - 1


def test_a_toned_jpeg_is_cleaned(pair, gain):
    clean, noisy = (image.mean(axis=2, keepdims=True) * [1.1, 0.85, 0.6] for image in pair)
    Image.fromarray(eight_bit(noisy)).save(file := io.BytesIO(), "jpeg", quality=95)
    noisy = np.asarray(Image.open(file))
    assert gain(clean, noisy, sosboost.boost(noisy, **RGB)) > 5


def test_noise_that_scales_all_colours_alike_is_found(pair, gain):
    clean = (pair[0] / 255) ** 2.2
    noisy = clean * np.random.default_rng(0).gamma(10, 0.1, (160, 160, 1))
    assert gain(clean, noisy, sosboost.boost(noisy, **RGB)) > 10


def test_fireflies_go_and_their_light_stays(pair, gain):
    clean, random = (pair[0] / 255) ** 2.2 + 0.003, np.random.default_rng(0)
    factors = np.where(random.random((160, 160, 1)) < 0.015, 8, random.gamma(9, 0.1, (160, 160, 1)))
    noisy = clean * factors / factors.mean()
    result = sosboost.boost(noisy, remove_hot_pixels=True, **RGB)
    assert gain(clean, noisy, result) > 15
    assert result.mean() == pytest.approx(clean.mean(), rel=0.02)


def test_unrelated_stains_do_as_well_as_each_alone(nuclei, star_field, page, with_noise, gain):
    clean = np.dstack([300 * nuclei, star_field(150, 200, 400, width=2), page])
    noisy = with_noise(clean, 20)
    assert sosboost.estimate_noise(noisy, **RGB).as_record()["separate_channels"]
    apart = np.dstack([sosboost.boost(noisy[..., channel]) for channel in range(3)])
    assert gain(clean, noisy, sosboost.boost(noisy, **RGB)) > gain(clean, noisy, apart) - 1


def test_a_cameras_pure_colours_are_no_stains(pair, nuclei, page):
    subject = np.dstack([200 * nuclei, 200 * nuclei[::-1], page])[:160, :160]
    noisy = subject + pair[1] - pair[0]
    assert "separate_channels" not in sosboost.estimate_noise(noisy, **RGB).as_record()


def test_rings_that_are_uneven_in_no_one_direction_are_no_streaks():
    ridge = np.exp(1.5 * (np.abs(bands.DOWN - bands.ACROSS) < 2))
    uneven = np.exp(1.5 * ((bands.DOWN + bands.ACROSS // 2) % 3 == 0))
    for power, streaked in ((ridge, True), (uneven, False)):
        logs = np.pad(bands.BAND_MEANS @ np.log(power), (bands.WIDE_BANDS, 0), "edge")
        assert bands.is_streaked(logs, power) == streaked


def test_slanted_streaks_are_noise(star_field, gain):
    clean, random = star_field(40, 200, 2000), np.random.default_rng(0)
    streaks = ndimage.convolve(random.normal(size=clean.shape), np.eye(15))
    noisy = random.normal(clean, 20) + 22 * streaks / streaks.std()
    as_white = max(gain(clean, noisy, sosboost.denoise(noisy, sigma)) for sigma in (22, 30))
    assert gain(clean, noisy, sosboost.denoise(noisy)) > as_white + 1


def test_a_map_of_labels_is_unchanged():
    seeds = np.random.default_rng(0).random((160, 160)) < 0.01
    nearest = ndimage.distance_transform_edt(~seeds, return_indices=True)[1]
    labels = ndimage.label(seeds)[0][*nearest].astype(np.uint16)
    with pytest.warns(UserWarning, match="no noise is found"):
        np.testing.assert_array_equal(sosboost.boost(labels), labels)


def test_sharpened_noise_does_not_lift_the_shadows_further():
    grain = np.random.default_rng(0).normal(size=(192, 192, 3))
    grain = ndimage.gaussian_filter(grain, (0.6, 0.6, 0))
    light = (80 / 255) ** 2.2 + 0.06 * np.array([1.2, 0.8, 1.2]) * grain / grain.std()
    photo = Image.fromarray(eight_bit(255 * light.clip(0) ** (1 / 2.2)))
    sharpened = photo.filter(ImageFilter.UnsharpMask(1.5, 150, 0))
    lift, after_sharpening = (
        sosboost.denoise(noisy, **RGB).mean() - noisy.mean()
        for noisy in map(np.asarray, (photo, sharpened))
    )
    assert 0 <= after_sharpening + 0.5 < lift
    assert np.mean(photo) + lift == pytest.approx(80, abs=1.5)


@pytest.mark.parametrize("when", ["before the curve", "after the curve", "with no curve"])
def test_the_tone_bias_is_corrected_only_where_it_exists(when):
    tones = np.kron([[50.0, 70], [100, 150]], np.ones((96, 96)))[..., None] * np.ones(3)
    grain = ndimage.gaussian_filter(
        np.random.default_rng(0).normal(size=tones.shape), (0.6, 0.6, 0)
    )
    grain *= np.array([1.2, 0.8, 1.2]) / grain.std()
    light = (tones / 255) ** 2.2
    noisy = {
        "before the curve": 255 * (light + 0.13 * np.sqrt(light) * grain).clip(0) ** (1 / 2.2),
        "after the curve": np.random.default_rng(0).normal(tones, 16),
        "with no curve": tones + 1.8 * np.sqrt(tones) * grain,
    }[when]
    before, after = (
        (image - tones)[8:88, 8:88].mean()
        for image in (noisy, sosboost.denoise(eight_bit(noisy), **RGB))
    )
    assert (before < -2) == (when == "before the curve")
    assert abs(after) < 1


@pytest.mark.parametrize(("white", "dtype"), [(1023, "u2"), (4095, "u2"), (4095, "f4")])
def test_the_tone_bias_goes_by_the_declared_white(white, dtype):
    tones = np.kron([[50.0, 70], [100, 150]], np.ones((64, 64)))[..., None] * np.ones(3) / 255
    grain = ndimage.gaussian_filter(
        np.random.default_rng(0).normal(size=tones.shape), (0.6, 0.6, 0)
    )
    grain *= np.array([1.2, 0.8, 1.2]) / grain.std()
    noisy = (tones**2.2 + 0.13 * tones**1.1 * grain).clip(0, 1) ** (1 / 2.2)
    shallow = sosboost.denoise(eight_bit(255 * noisy), **RGB) / 255
    deep = sosboost.denoise(np.rint(white * noisy).astype(dtype), data_range=white, **RGB) / white
    assert (shallow - noisy)[:64, :64].mean() > 2 / 255
    assert abs((deep - shallow)[:64, :64].mean()) < 0.2 / 255


def test_dark_linear_light_that_goes_below_black_is_not_lifted():
    grain = np.random.default_rng(0).normal(size=(128, 96, 3))
    grain = ndimage.gaussian_filter(grain, (0.6, 0.6, 0))
    noisy = 0.01 + grain / grain.std() * [0.024, 0.012, 0.02]
    assert sosboost.estimate_noise(noisy, **RGB).tone_power == 1
