"""With no options, each kind of picture does about as well as with help from someone who knows."""

import io

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

import sosboost

RUNS = pytest.mark.parametrize("run", [sosboost.denoise, sosboost.boost])


def eight_bit(image):
    return np.clip(np.rint(image), 0, 255).astype(np.uint8)


@RUNS
@pytest.mark.parametrize("count", [40, 600])
def test_stars_are_not_noise(run, count, star_field, gain):
    clean = star_field(count, 100, 10000)
    noisy = np.random.default_rng(1).normal(clean, np.sqrt(clean + 64))
    result, by_hand = run(noisy), sosboost.denoise(noisy, 17)
    assert gain(clean, noisy, result) > gain(clean, noisy, by_hand) - 0.5
    # Any smoothing raises the median of a crowded sky, so the given sigma sets the bound.
    shift, usual = (abs(np.median(image) - np.median(clean)) for image in (result, by_hand))
    assert shift < usual + 0.5


@RUNS
def test_letters_are_not_noise(run, page, with_noise, gain):
    noisy = with_noise(page, 10)
    assert gain(page, noisy, run(noisy)) > gain(page, noisy, sosboost.denoise(noisy, 10)) - 1


@pytest.mark.parametrize(("top", "left"), list(np.ndindex(2, 2)))
def test_a_mosaic_of_any_phase_keeps_its_colours(top, left, cat, with_noise, gain):
    rows, columns = np.indices(cat.shape[:2])
    colours = (rows % 2 + columns % 2)[..., None]
    clean = np.take_along_axis(cat * [0.5, 1, 0.7], colours, 2)[top:, left:, 0]
    noisy = with_noise(clean, 6)
    assert sosboost.estimate_noise(noisy).as_record()["mosaic"]
    result = sosboost.denoise(noisy)
    assert gain(clean, noisy, result) > gain(clean, noisy, sosboost.denoise(noisy, 6)) - 0.5
    for y, x in np.ndindex(2, 2):
        assert result[y::2, x::2].mean() == pytest.approx(clean[y::2, x::2].mean(), rel=0.005)


def test_a_gray_photo_is_no_mosaic(cat, page, with_noise):
    for image in (cat[..., 1], page):
        assert "mosaic" not in sosboost.estimate_noise(with_noise(image, 6)).as_record()


@RUNS
@pytest.mark.parametrize("zoom", [2, 4])
@pytest.mark.filterwarnings("ignore::sosboost.errors.SceneWarning")
def test_an_enlarged_image_does_as_well_as_before_enlarging(run, zoom, camera, with_noise, gain):
    small = camera[:96, :96]
    noisy = with_noise(small, 15)
    clean, large, by_hand = (
        ndimage.zoom(image, zoom) for image in (small, noisy, sosboost.denoise(noisy, 15))
    )
    assert gain(clean, large, run(large)) > gain(clean, large, by_hand) - 1


@RUNS
@pytest.mark.parametrize("layout", ["vignette", "tiles"])
def test_noise_that_varies_by_place(run, layout, cat, with_noise, gain):
    rows, columns = np.indices((192, 192)) - 96
    sigma = {
        "vignette": 5 + 15 * (rows**2 + columns**2) / (2 * 96**2),
        "tiles": np.where((rows < 0) == (columns < 0), 5, 20),
    }[layout]
    clean = cat[..., 1]
    noisy = with_noise(clean, sigma)
    low, high = sosboost.estimate_noise(noisy).as_record()["by_place"]
    assert 2 < high / low < 6
    best = max(gain(clean, noisy, sosboost.denoise(noisy, s)) for s in (10, 14, 18))
    assert gain(clean, noisy, run(noisy)) > best


@RUNS
@pytest.mark.parametrize("photons", [0.1, 1])
def test_very_few_photons(run, photons, nuclei, gain):
    clean = photons * (0.5 + 5 * nuclei)
    noisy = np.random.default_rng(0).poisson(clean).astype(np.uint16)
    result = run(noisy)
    assert gain(clean, noisy, result) > 11
    assert result.mean() == pytest.approx(noisy.mean(), rel=0.01)


@RUNS
@pytest.mark.parametrize("level", [1, 254])
def test_clipped_noise_leaves_no_cast(run, level, cat, with_noise):
    clean = cat.copy()
    clean[:, :90] = level
    result = run(eight_bit(with_noise(clean, [20, 12, 24])), channel_axis=-1)
    np.testing.assert_allclose(result[:, :80].mean(axis=(0, 1)), level, atol=3)


@RUNS
@pytest.mark.parametrize("quality", [50, 75, 92])
def test_noise_in_a_jpeg_is_found(run, quality, cat, gain):
    clean = ndimage.zoom(cat[30:158, 30:158], (2, 2, 1))
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=clean.shape), 0.7)
    file = io.BytesIO()
    Image.fromarray(eight_bit(clean + 5 * noise / noise.std())).save(file, "jpeg", quality=quality)
    noisy = np.asarray(Image.open(file))[3:, 5:]
    assert gain(clean[3:, 5:], noisy, run(noisy, channel_axis=-1)) > 1.5


@pytest.mark.parametrize(("dtype", "marker"), [("f4", -9999), ("u2", 0)])
def test_no_data_stays_and_does_not_bleed(dtype, marker, cat, with_noise):
    clean = 1000 + 4 * cat[:96, :96, 1]
    noisy = with_noise(clean, 30).astype(dtype)
    hole = np.hypot(*np.indices(noisy.shape) - 40) < 15
    noisy[hole] = marker
    result = sosboost.boost(noisy, no_data=marker, dtype=dtype)
    assert result.dtype == dtype
    np.testing.assert_array_equal(result == marker, hole)
    rim = ndimage.binary_dilation(hole) & ~hole
    assert np.sqrt(np.mean((result - clean)[rim] ** 2)) < 30


def test_rounding_photon_counts_is_warned_of(nuclei):
    noisy = np.random.default_rng(0).poisson(0.3 + nuclei).astype(np.uint16)
    with pytest.warns(UserWarning, match="uint16 shifts the mean by -.*float32 keeps it"):
        assert sosboost.denoise(noisy, dtype="uint16").dtype == np.uint16
