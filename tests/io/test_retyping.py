"""--dtype, and the notes on rounding."""

from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image


def saved(name, pixels):
    pixels = np.asarray(pixels)
    if name.endswith(".png"):
        Path(name).write_bytes(imagecodecs.png_encode(pixels))
    else:
        (np.save if name.endswith(".npy") else tifffile.imwrite)(name, pixels)
    return name


def loaded(name):
    if name.endswith(".png"):
        return imagecodecs.png_decode(Path(name).read_bytes())
    return np.load(name) if name.endswith(".npy") else tifffile.imread(name)


@pytest.mark.parametrize(
    ("source", "before", "values", "target", "after", "expected"),
    [
        ("a.tif", "uint16", [0, 17], "b.tif", "float32", [0, 17]),
        ("a.tif", "uint16", [0, 17], "b.tif", "uint8", [0, 17]),
        ("a.tif", "uint8", [3, 255], "b.tif", "uint16", [3, 255]),
        ("a.png", "uint8", [3, 255], "b.npy", "uint16", [3, 255]),
        ("a.png", "uint8", [3, 255], "b.tif", "float32", [3, 255]),
        ("a.npy", "float32", [2.4, 900.6], "b.png", "uint16", [2, 901]),
        ("a.npy", "float64", [2.5, 900], "b.npy", "float32", [2.5, 900]),
        ("a.png", "uint8", [3, 255], "b.png", "uint16", [771, 65535]),
        ("a.png", "uint8", [3, 255], "b.tif", "uint16", [771, 65535]),
        ("a.png", "uint16", [771, 65535], "b.png", "uint8", [3, 255]),
        ("a.npy", "float32", [0.2, 1], "b.png", "uint8", [51, 255]),
    ],
)
def test_values_are_kept_or_scaled(cli, source, before, values, target, after, expected):
    saved(source, np.array([values] * 2, before))
    stderr = cli(f"denoise {source} -o {target} --sigma 0 --dtype {after}").stderr
    np.testing.assert_array_equal(loaded(target), np.array([expected] * 2, after), strict=True)
    assert ("multiplied" in stderr) == (abs(values[1] - expected[1]) > 1)


def test_the_data_range_is_white(cli):
    saved("a.tif", np.array([[819, 4095]], "u2"))
    cli("denoise a.tif -o b.png --sigma 0 --dtype uint8 --data-range 4095")
    assert loaded("b.png").tolist() == [[51, 255]]


def test_clipping_gets_a_note(cli):
    saved("a.tif", np.array([[-1000, -1, 0, 3000]], "i2"))
    stderr = cli("denoise a.tif -o b.tif --sigma 0 --dtype uint16").stderr
    assert "2 values were clipped" in stderr
    assert loaded("b.tif").tolist() == [[0, 0, 0, 3000]]


@pytest.mark.parametrize(("dtype", "opaque"), [("uint16", 65535), ("float32", 1)])
def test_opaque_stays_opaque(cli, dtype, opaque):
    Image.fromarray(np.array([[[9, 255], [9, 51], [9, 0]]], "u1")).save("a.png")
    cli(f"denoise a.png -o b.tif --sigma 0 --dtype {dtype}")
    np.testing.assert_allclose(loaded("b.tif")[0, :, 1], [opaque, opaque / 5, 0])


@pytest.mark.parametrize(
    ("pixel", "options", "advice"),
    [
        (5, "-o b.png --dtype float32", "write TIFF"),
        (5, "-o b.jpg --dtype uint16", "write TIFF"),
        (np.nan, "-o b.tif --dtype uint8", "--dtype float32"),
        (-9999, "-o b.tif --dtype uint16 --no-data -9999", "--dtype float32"),
    ],
)
def test_what_cannot_be_held_is_refused(cli, pixel, options, advice):
    saved("a.npy", np.array([[pixel, 100]], "f8"))
    assert advice in cli(f"denoise a.npy --sigma 0 {options}", code=1).stderr
    assert not list(Path().glob("b.*"))


def test_a_format_is_checked_against_its_own_files_too(cli):
    saved("a.png", np.ones((2, 2), "u1"))
    assert "write TIFF" in cli("denoise a.png -o b.png --sigma 0 --dtype float32", code=1).stderr


@pytest.mark.parametrize("kind", ["ome", "imagej"])
def test_stack_metadata_follows_the_type(cli, noise, kind):
    stack = noise(2, 3, 5, 6, dtype="u2")
    metadata = {"axes": "ZCYX", "SignificantBits": 16}
    tifffile.imwrite("a.tif", stack, metadata=metadata, compression="zlib", **{kind: True})
    cli("denoise a.tif -o b.tif --sigma 0 --dtype float32")
    with tifffile.TiffFile("b.tif") as tiff:
        assert (tiff.series[0].kind, tiff.series[0].axes) == (kind, "ZCYX")
        np.testing.assert_array_equal(tiff.asarray(), stack.astype("f4"), strict=True)
        if kind == "ome":
            pixels = tifffile.xml2dict(tiff.ome_metadata)["OME"]["Image"]["Pixels"]
            assert (pixels["Type"], pixels["SignificantBits"]) == ("float", 32)


def test_a_map_keeps_its_no_data_and_its_physical_values(cli):
    gdal = '<GDALMetadata><Item name="SCALE" sample="0" role="scale">2</Item></GDALMetadata>'
    tags = [(42113, "s", 0, "0"), (42112, "s", 0, gdal)]
    tifffile.imwrite("a.tif", np.array([[0, 5, 65535]], "u2"), extratags=tags)
    cli("denoise a.tif -o b.tif --sigma 0 --dtype uint8")
    with tifffile.TiffFile("b.tif") as tiff:
        assert tiff.asarray().tolist() == [[0, 1, 255]]
        assert ">514.0<" in tiff.pages[0].tags[42112].value


def test_rounding_photon_counts_gets_a_note(cli):
    counts = np.random.default_rng(0).poisson(0.3, (32, 32)).astype("u2")
    line = f"denoise {saved('a.tif', counts)} -o b.tif --sigma 1 -d nlm --preset fast"
    assert "--dtype float32" in cli(line).stderr
    assert loaded("b.tif").mean() < 0.9 * counts.mean()
    assert "rounding" not in cli(f"{line} --dtype float32").stderr
    assert loaded("b.tif").mean() == pytest.approx(counts.mean(), rel=0.05)
    saved("a.tif", counts + 100)
    assert "rounding" not in cli(line).stderr


def test_a_dim_photo_is_sent_to_16_bits_and_not_to_floats(cli):
    counts = np.random.default_rng(0).poisson(0.3, (32, 32)).astype("u1")
    line = f"denoise {saved('a.png', counts)} -o b.tif --sigma 1 -d wavelet"
    assert "--dtype uint16 avoids that" in cli(line).stderr
    assert "white is 255, but photo editors take 1" in cli(f"{line} --dtype float32").stderr
    assert "--dtype" not in cli(f"{line} --dtype uint16").stderr
    assert loaded("b.tif").mean() / 257 == pytest.approx(counts.mean(), rel=0.05)
