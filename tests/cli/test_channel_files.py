from pathlib import Path

import numpy as np
import pytest
import tifffile

import sosboost
from sosboost.blocks import run as running
from sosboost.engine.commands import previewing
from sosboost.io.files import read

QUICK = "denoise -d wavelet"
SIGMAS = np.array([10, 20, 14, 25, 12])


@pytest.fixture
def clean(workspace, camera, astronaut):
    share = np.linspace(0.2, 0.8, 5)
    materials = [camera[:64, :64], astronaut[40:104, 30:94, 1]]
    return 500 + np.tensordot(np.column_stack([share, 1 - share]), materials, 1)


@pytest.fixture
def noisy(clean, with_noise):
    return with_noise(clean, SIGMAS[:, None, None]).astype(np.uint16)


def expected(pixels, sigma=None, **options):
    options = {"denoiser": "wavelet", "channel_axis": 0, "dtype": pixels.dtype} | options
    return sosboost.denoise(pixels, sigma, **options)


def save(name, pixels, axes="CYX", **options):
    tifffile.imwrite(name, pixels, photometric="minisblack", metadata={"axes": axes}, **options)


@pytest.mark.parametrize("options", [{"imagej": True}, {"ome": True}, {"planarconfig": "separate"}])
def test_a_files_channels_are_denoised_as_an_arrays_are(options, noisy, run):
    save("a.tif", noisy, **options)
    run(f"{QUICK} a.tif -o b.tif --sigma 15")
    np.testing.assert_array_equal(tifffile.imread("b.tif"), expected(noisy, 15))


@pytest.mark.parametrize("ome", [True, False])
def test_the_images_of_a_file_are_not_each_others_channels(ome, noisy):
    with tifffile.TiffWriter("a.tif", ome=ome) as writer:
        for image in (noisy[:2], noisy[2:]):
            writer.write(image, photometric="minisblack", metadata={"axes": "CYX"})
    assert read(Path("a.tif")).channel_sets == [[0, 1], [2, 3, 4]]


def test_the_channels_of_an_ome_zarr_are_of_one_image(noisy, run):
    pytest.importorskip("zarr")
    save("a.tif", noisy, ome=True)
    run("denoise a.tif -o a.ome.zarr --sigma 0")
    assert read(Path("a.ome.zarr")).channel_sets == [[0, 1, 2, 3, 4]]


def test_the_log_has_each_channels_noise_and_a_profile_serves(clean, noisy, run, records):
    save("a.tif", noisy), save("clean.tif", clean.round().astype(np.uint16))
    line = "boost -d wavelet --steps 2 a.tif --reference clean.tif"
    [blind] = records(line)
    stacks = blind["noise"]["stacks"]
    np.testing.assert_allclose([one["sigma"] for one in stacks], SIGMAS, rtol=0.15)
    assert [one["group"] for one in stacks] == [1] * 5
    [plain] = records(f"{QUICK} a.tif --reference clean.tif")
    assert blind["psnr_plain"] == pytest.approx(plain["psnr"], abs=0.01)
    run("estimate a.tif -o noise.json")
    [given] = records(f"{line} --noise noise.json")
    assert given["psnr"] == pytest.approx(blind["psnr"], abs=0.5)


@pytest.mark.filterwarnings("ignore:banding")
def test_a_wide_cube_goes_through_the_disk_and_carries_on(noisy, small_blocks, run, monkeypatch):
    small_blocks()
    monkeypatch.setattr("sosboost.channels.run._HELD", 0)
    monkeypatch.setattr("sosboost.channels.components.MIXED_AT_ONCE", 9000)
    wide, done = np.tile(noisy, (1, 1, 4)), []
    save("a.tif", wide)

    def counted(*arguments, real=running.restore_block):
        done.append(arguments)
        if len(done) == 4:
            raise RuntimeError("a worker was lost")
        return real(*arguments)

    result = expected(wide, 15)
    monkeypatch.setattr(running, "restore_block", counted)
    line = f"{QUICK} a.tif -o out/ --sigma 15 --update"
    run(line, code=1)
    assert "carried on from 3 finished blocks" in run(line).stderr
    np.testing.assert_array_equal(tifffile.imread("out/a.tif"), result)
    assert [path.name for path in Path("out").iterdir()] == ["a.tif"]


def test_a_sequence_of_files_is_a_stack_with_channels(clean, with_noise, run):
    frames = with_noise(np.stack([clean] * 3), 15).astype(np.uint16)
    Path("in").mkdir()
    for at, frame in enumerate(frames):
        save(f"in/{at}.tif", frame)
    run("denoise in -o out --sequence --sigma 15 --preset fast")
    stack = expected(frames, 15, denoiser="bm3d", preset="fast", channel_axis=1)
    np.testing.assert_array_equal([tifffile.imread(f"out/{at}.tif") for at in range(3)], stack)


def test_a_preview_shows_what_the_run_will_give(noisy, run, monkeypatch):
    shown = []

    def kept(crop, real=previewing._Crop._restored):
        shown.extend(real(crop))
        return shown

    monkeypatch.setattr(previewing._Crop, "_restored", kept)
    save("a.tif", noisy)
    options = "-d wavelet --scheme none --sigma 15 --strength 1"
    run(f"preview a.tif -o sheet.png --channel 2 --crop 20,24,8,8 {options}")
    whole = expected(noisy, 15, dtype=float)
    np.testing.assert_allclose(shown[0].image[..., 0], whole[1, 24:32, 20:28], atol=1e-2)
