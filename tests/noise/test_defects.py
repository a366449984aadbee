"""Hot pixels and banding: reported always, removed on request, and told from the scene."""

import numpy as np
import pytest
from scipy import ndimage

import sosboost


def mended(image, **options):
    """Sigma 0 leaves everything else as it is."""
    return sosboost.denoise(image, 0, **options)


def defects_of(image):
    return sosboost.estimate_noise(image).as_record().get("defects", {})


@pytest.fixture
def stuck(nuclei, with_noise):
    noisy = with_noise(300 + 400 * nuclei, 15)
    where = np.random.default_rng(1).random(noisy.shape) < 0.003
    where[20, 30:32] = True
    return noisy, np.where(where, np.random.default_rng(2).choice([0, 4095], noisy.shape), noisy)


def test_hot_and_dead_pixels_are_replaced_and_nothing_else(stuck):
    noisy, damaged = stuck
    result = mended(damaged, remove_hot_pixels=True)
    hit = damaged != noisy
    assert np.mean(np.abs(result - noisy)[hit] < 80) > 0.9
    assert result[20, 30:32].max() < 800
    np.testing.assert_array_equal(result[~hit], noisy[~hit])


@pytest.mark.parametrize("sigma", [None, 15])
def test_hot_pixels_stay_by_default_and_the_option_is_named(sigma, stuck):
    noisy, damaged = stuck
    with pytest.warns(UserWarning, match="remove_hot_pixels=True"):
        assert sosboost.denoise(damaged, sigma).max() > 3000
    assert defects_of(damaged)["hot_pixels"] == pytest.approx((damaged != noisy).sum(), rel=0.3)


@pytest.mark.parametrize("turned", [False, True])
def test_banding_is_reported_and_subtracted(turned, nuclei, with_noise):
    noisy = with_noise(200 + 300 * nuclei, 15)
    offsets = np.random.default_rng(1).normal(0, 12, (192, 1))
    banded = noisy + (offsets.T if turned else offsets)
    name = "column_stripes" if turned else "row_stripes"
    assert defects_of(banded) == {name: pytest.approx(12, rel=0.25)}
    with pytest.warns(UserWarning, match="remove_stripes=True"):
        sosboost.denoise(banded, preset="fast")
    assert np.std(mended(banded, remove_stripes=True) - noisy) < 3


def test_salt_and_pepper_is_filled_in(cat, gain):
    clean = np.rint(ndimage.gaussian_filter(cat[..., 1], 0.8))
    draw = np.random.default_rng(0).random(clean.shape)
    damaged = np.select([draw < 0.025, draw > 0.975], [0, 255], clean).astype(np.uint8)
    result = mended(damaged, remove_hot_pixels=True)
    assert gain(clean, 1.0 * damaged, result) > 35


def test_interference_is_reported_and_subtracted(cat, with_noise):
    noisy = with_noise(cat[..., 1], 5)
    rows, columns = np.indices(noisy.shape)
    wavy = noisy + 9 * np.sin(0.43 * rows - 0.91 * columns + 1)
    assert defects_of(wavy) == {"wave": pytest.approx(9, rel=0.05)}
    assert np.std(mended(wavy, remove_stripes=True) - noisy) < 0.5


def test_holes_in_a_depth_map_draw_the_right_advice(nuclei, with_noise):
    depth = with_noise(2000 + 500 * nuclei, 15).astype(np.uint16)
    depth[np.random.default_rng(0).random(depth.shape) < 0.01] = depth[40:70, 30:42] = 0
    with pytest.warns(UserWarning, match="no_data=0") as caught:
        sosboost.denoise(depth, preset="fast")
    assert len(caught) == 1


def test_islands_between_missing_pixels_are_denoised(cat, with_noise, gain):
    clean = ndimage.gaussian_filter(cat[..., 1], 2) + 100
    gaps = (np.indices(clean.shape) % 16 < 2).any(axis=0)
    noisy = with_noise(clean, 15) * ~gaps
    assert gain(clean * ~gaps, noisy, sosboost.denoise(noisy, no_data=0)) > 9


def test_real_lines_survive_the_removal_of_banding(nuclei, with_noise):
    clean = 200 + 300 * nuclei
    clean[60] += 150
    clean[120, 40:110] += 60
    banded = with_noise(clean, 15) + np.random.default_rng(1).normal(0, 10, (192, 1))
    error = mended(banded, remove_stripes=True, remove_hot_pixels=True) - clean
    assert abs(error[60].mean()) < 20
    assert abs(error[120, 40:110].mean()) < 12


@pytest.mark.parametrize("scene", ["stars", "puncta", "photo", "ruled", "lattice"])
def test_the_scene_is_no_defect(scene, star_field, cat, with_noise):
    rows, columns = np.indices((192, 192))
    clean = {
        "stars": star_field(300, 100, 10000),
        "puncta": star_field(100, 300, 3000, width=0.7),
        "photo": 4 * cat[..., 1],
        "ruled": 800.0 - 300 * ((rows % 12 == 0) | (columns == 30)),
        "lattice": 200 + 150 * (np.sin(rows / 2) * np.sin(columns / 2)) ** 4,
    }[scene]
    noisy = with_noise(clean, 15)
    assert defects_of(noisy) == {}
    changed = mended(noisy, remove_hot_pixels=True, remove_stripes=True) != noisy
    assert changed.sum() <= (scene == "photo")  # The cat has a glint of one pixel.
