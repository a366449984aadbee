import struct
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

pytest.importorskip("rawpy")


@pytest.fixture
def dng(cli, photo):
    """A gray card at 18%, lying on its side, with a preview in front of the sensor's data."""
    Path("in").mkdir()
    mosaic = np.tile(np.array([[0.5, 1], [1, 0.8]]) * 0.18 * 10000 + 500, (24, 32)).astype("u2")
    camera = [(50706, "B", 4, (1, 4, 0, 0)), (271, "s", 0, "Maker"), (272, "s", 0, "One")]
    camera += [(274, "H", 1, 6), (50728, "2I", 3, (1, 2, 1, 1, 4, 5))]
    sensor = [(33421, "H", 2, (2, 2)), (33422, "B", 4, (0, 1, 1, 2))]
    sensor += [(50714, "H", 1, 500), (50717, "H", 1, 10500)]
    with tifffile.TiffWriter("in/a.dng") as tiff:
        tiff.write(photo, subfiletype=1, subifds=1, extratags=camera, metadata=None)
        tiff.write(mosaic, photometric="cfa", extratags=sensor, metadata=None)
    return Path("in/a.dng")


def test_raw_is_developed_to_upright_16_bit_srgb(dng, cli, check_guards):
    assert "developed" in cli("denoise in -o out --sigma 0").stderr
    with tifffile.TiffFile("out/a.tif") as tiff:
        pixels, tags = tiff.asarray(), tiff.pages[0].tags
        assert (tags["Model"].value, "Orientation" in tags) == ("One", False)
    assert (pixels.shape, pixels.dtype) == ((64, 48, 3), "u2")
    assert pixels[32, 24] / 65535 == pytest.approx([0.461] * 3, abs=0.01)  # sRGB's value for 18%
    check_guards(dng, 48 * 64)


def test_a_raw_file_gives_way_to_its_jpeg(dng, cli, photo):
    Image.fromarray(photo).save("in/a.jpg")
    cli("denoise in -o out --sigma 0 --format jpeg")
    with Image.open("out/a.jpg") as own, Image.open("out/a.dng.jpg") as developed:
        assert (own.size, developed.size) == ((32, 24), (48, 64))
        assert developed.getpixel((24, 32)) == pytest.approx((118,) * 3, abs=3)


def test_a_raw_file_is_known_under_any_name(dng, cli):
    dng.rename("b.tif")
    cli("denoise b.tif -o c.npy --sigma 0")
    assert np.load("c.npy").shape == (64, 48, 3)


def write_dng(light, *tags, compression=None):
    """A mosaic of this light, as a share of white, from a sensor whose black is 500."""
    mosaic = np.rint(np.broadcast_to(light, (48, 64)) * 10000 + 500).astype("u2")
    own = [(50706, "B", 4, (1, 4, 0, 0)), (271, "s", 0, "Maker"), (272, "s", 0, "One")]
    own += [(33421, "H", 2, (2, 2)), (33422, "B", 4, (0, 1, 1, 2))]
    own += [(50714, "H", 1, 500), (50717, "H", 1, 10500), *tags]
    own += [(50728, "2I", 3, (1, 1) * 3)] * all(tag[0] != 50728 for tag in tags)
    tifffile.imwrite(
        "a.dng", mosaic, photometric="cfa", extratags=own, metadata=None, compression=compression
    )


@pytest.fixture
def developed(cli):
    """The developed picture from 0 to 255."""

    def run(light, *tags):
        write_dng(light, *tags)
        cli("denoise a.dng -o b.tif --sigma 0")
        return tifffile.imread("b.tif") / 257

    return run


def test_highlights_that_clip_below_the_white_level_are_white(developed):
    balance = (50728, "2I", 3, (1, 2, 1, 1, 7, 10))
    assert developed(np.where(np.arange(64) < 32, 0.1, 0.82), balance)[24, 50].min() > 254


def test_one_bright_pixel_does_not_change_the_exposure(developed):
    light = np.full((48, 64), 0.18)
    light[5, 5] = 0.8
    assert developed(light)[30, 40] == pytest.approx([118] * 3, abs=1)


def test_the_baseline_exposure_is_applied(developed):
    assert developed(0.045, (50730, "2i", 1, (2, 1)))[24, 32] == pytest.approx([118] * 3, abs=1)


def opcodes(code, *listed):
    data = b"".join(struct.pack(">4I", kind, 0x01030000, 0, len(one)) + one for kind, one in listed)
    return code, 7, 4 + len(data), len(listed).to_bytes(4) + data


def test_lens_shading_is_corrected_and_other_corrections_are_named(developed, cli):
    y, x = (np.arange(48)[:, None] + 0.5) / 48, (np.arange(64) + 0.5) / 64
    fields = (48, 64, 0, 1, 2, 2, 2, 2, 1, 1, 0, 0, 1, 1, 2, 1.5, 2.5)
    maps = [(9, struct.pack(">10I4dI4f", *corner, *fields)) for corner in np.ndindex(2, 2)]
    flat = developed(0.18 / (1 + x + y / 2), opcodes(51009, *maps), opcodes(51022, (1, bytes(68))))
    assert np.abs(flat - 118).max() < 1.5
    assert "its correction of distortion" in cli("denoise a.dng -o c.tif --sigma 0").stderr


@pytest.mark.parametrize("orientation", [1, 3, 6, 8])
def test_the_default_crop_is_applied(orientation, developed):
    light, turn = np.random.default_rng(0).uniform(0.1, 0.4, (48, 64)), (274, "H", 1, orientation)
    turns = {1: 0, 3: 2, 6: 3, 8: 1}[orientation]
    whole = np.rot90(developed(light, turn), -turns)
    cropped = developed(light, turn, (50719, "H", 2, (4, 2)), (50720, "H", 2, (56, 40)))
    np.testing.assert_array_equal(cropped, np.rot90(whole[2:42, 4:60], turns))


def test_xmp_and_the_caption_are_kept(developed):
    xmp = b'<x xmp:Rating="5" tiff:Orientation="6"/>'
    developed(0.18, (700, "B", len(xmp), xmp), (270, "s", 0, "A caption"), (274, "H", 1, 6))
    with Image.open("b.tif") as image:
        assert (image.tag_v2[270], image.tag_v2[700]) == ("A caption", xmp.replace(b"6", b"1"))


def test_jpeg_xl_compression_is_named(cli):
    write_dng(0.18, compression=52546)
    error = cli("denoise a.dng -o b.tif --sigma 0", code=1).stderr
    assert "JPEG XL compression is not supported: develop it" in error and "damaged" not in error
