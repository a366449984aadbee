"""`estimate -o`, `--noise` and `--noise-from`."""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy import ndimage
from skimage import data

CLEAN = ndimage.zoom(data.chelsea()[60:140, 160:240], (2, 2, 1))
STORED = Path(__file__).parents[1] / "stored" / "noise-v1.json"


def noisy(seed=0):
    noise = np.random.default_rng(seed).normal(size=CLEAN.shape)
    noise = ndimage.gaussian_filter(noise, (0.6, 0.6, 0))
    return np.rint(CLEAN + 16 * noise / noise.std()).clip(0, 255).astype(np.uint8)


def pixels(path):
    return np.asarray(Image.open(path), float)


@pytest.fixture
def photo(workspace, run):
    Image.fromarray(noisy()).save("photo.png")
    run("estimate photo.png -o camera.json")


def test_a_profile_gives_the_blind_result_and_the_log_names_it(photo, records, decibels):
    [blind] = records("boost photo.png -o blind.png")
    Path("run.toml").write_text('noise = "camera.json"')
    [given] = records("boost photo.png -o given.png --config run.toml")
    assert (given["noise"]["profile"], given["sigma"]) == ("camera.json", blind["sigma"])
    assert decibels(pixels("blind.png"), pixels("given.png")) > 55
    assert records("denoise photo.png -o o.png --config run.toml --sigma 9")[0]["noise"] is None


@pytest.mark.parametrize("name", ["noise-v1.json", "noise-v2.json"])
def test_the_stored_profile_cleans_a_crop_too_small_to_measure(name, workspace, run, decibels):
    crop = np.s_[100:140, 10:50]
    Image.fromarray(noisy(1)[crop]).save("crop.png")
    run(f"boost crop.png -o out.png --noise '{STORED.with_name(name)}'")
    assert decibels(CLEAN[crop], pixels("out.png")) > decibels(CLEAN[crop], pixels("crop.png")) + 6


def test_a_profile_of_8_bits_serves_16(photo, run):
    tifffile.imwrite("deep.tif", noisy() * np.uint16(257), photometric="rgb")
    run("denoise photo.png deep.tif -o out/ --noise camera.json")
    assert np.abs(tifffile.imread("out/deep.tif") / 257 - pixels("out/photo.png")).max() < 1


def test_each_channel_of_a_file_has_its_own_model(workspace, run, records):
    channels = np.random.default_rng(0).normal(500, [[[5]], [[40]]], (2, 64, 64)).astype("u2")
    tifffile.imwrite("two.tif", channels, imagej=True, metadata={"axes": "CYX"})
    run("estimate two.tif -o two.json")
    [record] = records("denoise two.tif -o out.tif --noise two.json")
    assert [one["sigma"] for one in record["noise"]["stacks"]] == pytest.approx([5, 40], rel=0.1)


def test_update_sees_a_change_in_the_profile_but_not_in_its_name(photo, run, records):
    command = "denoise photo.png -o out.png --update --log l.jsonl --noise "
    records(command + "camera.json")
    Path("camera.json").rename("same.json")
    assert records(command + "same.json")[0]["status"] == "skipped"
    run("estimate photo.png -o same.json --noise-from 0,0,80,80")
    assert records(command + "same.json")[0]["status"] == "ok"


@pytest.mark.parametrize("turned", [False, True])
def test_a_rectangle_serves_a_photo_on_a_page(turned, photo, records, run, decibels):
    page = np.rint(np.linspace(220, 245, 220)[:, None, None] * np.ones((400, 3))).astype(np.uint8)
    page[30:190, 230:390] = noisy()
    exif = Image.Exif()
    exif[274] = 6 if turned else 1
    Image.fromarray(np.rot90(page, turned)).save("page.png", exif=exif)
    [record] = records("boost page.png -o out.png --noise-from 230,30,160,160")
    assert record["noise"]["rectangle"] == [230, 30, 160, 160]
    run("boost photo.png -o alone.png")
    result = np.rot90(pixels("out.png"), -turned)[30:190, 230:390]
    assert decibels(CLEAN, result) > decibels(CLEAN, pixels("alone.png")) - 0.5


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("boost photo.png -o out/ --noise cut.json", "cut.json: is damaged"),
        (
            "boost photo.png -o out/ --noise newer.json",
            "newer.json: is a noise profile of version 3",
        ),
        ("boost photo.png -o out/ --noise absent.json", "absent.json: no such file"),
        ("boost photo.png gray.png -o out/ --noise camera.json", "gray.png: the noise profile"),
        ("boost photo.png -o out/ --noise-from 100,0,61,40", "outside its 160x160 pixels"),
        ("boost photo.png -o out/ --noise-from 0,0,4,40", "too small"),
        ("boost photo.png -o out/ --noise camera.json --sigma 3", "choose one"),
        ("estimate photo.png gray.png -o out/a.json", "one image"),
        ("estimate photo.png -o gray.png", "must end in .json"),
        ("estimate photo.png -o mine.json", "is no noise profile"),
    ],
)
def test_what_cannot_work_is_refused_before_any_work(line, message, image, refused):
    Image.fromarray(noisy()).save("photo.png")
    image("gray.png")
    text = STORED.read_text()
    Path("camera.json").write_text(text)
    Path("cut.json").write_text(text[:300])
    Path("newer.json").write_text(json.dumps(json.loads(text) | {"version": 3}))
    Path("mine.json").write_text("{}")
    assert message in refused(line)
    assert not Path("out").exists()


def test_a_profile_of_floats_is_refused_for_floats_in_other_units(workspace, run):
    counts = np.random.default_rng(0).poisson(CLEAN[:64, :64, 1]).astype("f4")
    tifffile.imwrite("deep.tif", counts * 257)
    tifffile.imwrite("unit.tif", counts / 255)
    for made_from, used_on in (("deep", "unit"), ("unit", "deep")):
        run(f"estimate {made_from}.tif -o {made_from}.json")
        result = run(f"denoise {used_on}.tif -o out.tif --noise {made_from}.json", code=1)
        assert "same units" in result.stderr
        assert not Path("out.tif").exists()
