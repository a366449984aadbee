"""What a run tells of the scene: the log's figure, the record in an output, and alpha."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

import sosboost

QUICK = "denoise --preset fast"


def test_the_log_and_the_report_give_each_stacks_figure(camera, with_noise, records):
    textured, flat = camera[:48, 60:108], np.full((48, 48), 100.0)
    frames = with_noise(np.stack([[textured, flat]] * 4), [[[3]], [[25]]]).astype(np.float32)
    tifffile.imwrite("a.tif", frames, imagej=True, metadata={"axes": "TCYX"})
    [record] = records(f"{QUICK} a.tif --sigma 25 --report r.html")
    lost, right = record["scene_removed"]
    assert lost > 0.1 > right
    assert any("repeats from frame to frame" in warning for warning in record["warnings"])
    assert f"<b>{lost:.2f}, " in Path("r.html").read_text()


def test_an_output_names_its_settings_and_no_folder(image, run):
    image("a.tif", noise=5)
    run("boost a.tif -o b.tif -d wavelet --keep-grain 0.3 --remove-stripes")
    software = Image.open("b.tif").tag_v2[305]
    assert f"sosboost {sosboost.__version__}: denoiser wavelet" in software
    assert all(words in software for words in ("keep-grain 0.3", "remove-stripes", "sigma auto"))


@pytest.fixture
def render(astronaut, with_noise, workspace):
    """Its alpha is a noisy ramp, and is 0 over the left quarter."""
    clean = np.dstack([astronaut, np.tile(np.linspace(60, 200, 128), (128, 1))])
    noisy = with_noise(clean, 10).clip(1, 255)
    clean[:, :32, 3] = noisy[:, :32, 3] = 0
    Image.fromarray(noisy.astype(np.uint8)).save("a.png")
    return clean, np.asarray(Image.open("a.png"))


def test_a_noisy_alpha_stays_and_the_option_is_named(render, run):
    assert "--denoise-alpha" in run(f"{QUICK} a.png -o b.png").stderr
    np.testing.assert_array_equal(np.asarray(Image.open("b.png"))[..., 3], render[1][..., 3])


def test_alpha_is_denoised_on_request_and_hides_no_pixel(render, run, decibels):
    run(f"{QUICK} a.png -o b.png --denoise-alpha")
    (clean, noisy), result = render, np.asarray(Image.open("b.png"))
    for part, least in ((np.s_[..., 3], 10), (np.s_[:, :32, :3], 3)):
        assert decibels(clean[part], result[part]) > decibels(clean[part], noisy[part]) + least
    assert result[:, :24, 3].max() == 0
