"""WebP, GIF, BMP and PNM."""

import struct
from io import BytesIO

import numpy as np
import pytest
from PIL import Image, ImageSequence

from sosboost.errors import ImageError
from sosboost.io.files import read


def test_lossless_webp_stays_lossless(save, load, rewrite, noise):
    pixels = noise(9, 7, 3)
    data, _ = rewrite(save("WEBP", pixels, lossless=True), quality=50)
    np.testing.assert_array_equal(load(data), pixels[::-1])


def test_lossy_webp_keeps_exact_alpha_and_takes_a_quality(save, load, rewrite, noise):
    pixels = noise(32, 32, 4)
    source = save("WEBP", pixels)
    data, _ = rewrite(source)
    np.testing.assert_array_equal(np.array(load(data))[..., 3], pixels[..., 3])
    assert len(rewrite(source, quality=20)[0]) < len(data)


@pytest.mark.parametrize("format", ["webp", "gif"])
def test_transparency_that_moves_between_frames(format, save, load, rewrite, noise):
    frames = noise(3, 6, 5, 4)
    frames[..., 3] = np.where(frames[..., 3] > 100, 255, 0)
    frames[0, ..., 3] = 255
    data, _ = rewrite(rewrite(save("PNG", *frames), format)[0])
    shown = np.array([np.array(f.convert("RGBA")) for f in ImageSequence.Iterator(load(data))])
    np.testing.assert_array_equal(shown[..., 3], frames[..., 3])
    if format == "webp":
        np.testing.assert_array_equal(shown, frames)


def test_gif_holds_256_colours_exactly_and_says_when_there_are_more(save, load, rewrite, photo):
    data, notes = rewrite(save("PNG", photo[:16, :16]), "gif")
    np.testing.assert_array_equal(load(data).convert("RGB"), photo[15::-1, :16])
    assert notes == []
    data, notes = rewrite(save("PNG", photo), "gif")
    assert np.abs(np.array(load(data).convert("RGB"), int) - photo[::-1]).mean() < 4
    assert "colours were reduced" in notes[0]


@pytest.mark.parametrize("format", ["GIF", "BMP"])
def test_a_gray_palette_is_gray(format, save, load, rewrite, noise):
    pixels = noise(9, 7)
    source = save(format, pixels)
    assert read(source).stacks[0].shape == (1, 9, 7, 1)
    np.testing.assert_array_equal(load(rewrite(source)[0]).convert("L"), pixels[::-1])


@pytest.mark.parametrize("mode", ["1", "P", "RGB"])
def test_bmp(mode, save, load, rewrite, noise):
    image = Image.fromarray(noise(9, 7, 3)).convert(mode)
    data, _ = rewrite(save("BMP", image))
    np.testing.assert_array_equal(load(data).convert("RGB"), np.array(image.convert("RGB"))[::-1])


def test_bmp_alpha_that_the_header_does_not_declare(save, load, rewrite, noise):
    pixels = noise(9, 7, 4)
    data, _ = rewrite(rewrite(save("BMP", pixels))[0], "png")
    np.testing.assert_array_equal(load(data), pixels)


def test_bmp_holds_a_profile(save, load, rewrite, photo, tagged):
    data, _ = rewrite(save("PNG", photo, icc_profile=tagged["icc_profile"]), "bmp")
    assert load(rewrite(rewrite(data)[0], "png")[0]).info["icc_profile"] == tagged["icc_profile"]


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        (b"P1\n2 2\n1000", b"P2\n2 2\n255\n255 255\n0 255\n"),
        (b"P2 # note\r\n1 2 15\r\n3 # x\r\n15\r\n", b"P2\n# note\n# x\n1 2\n15\n15\n3\n"),
        (b"P3 1 2 300 1 2 3 4 5 300", b"P3\n1 2\n300\n4 5 300\n1 2 3\n"),
        (b"P4 3 2\n\xa0\x00", b"P5\n3 2\n255\n\xff\xff\xff\x00\xff\x00"),
        (b"P5 1 2 4095\n\x0a\x20\x00\x01", b"P5\n1 2\n4095\n\x00\x01\x0a\x20"),
        (b"P6 1 1 255 abc\nP5 1 1 255 d", b"P6\n1 1\n255\nabcP5\n1 1\n255\nd"),
    ],
)
def test_pnm(source, expected, rewrite):
    assert rewrite(source) == (expected, [])


@pytest.mark.parametrize(
    "source",
    [b"P2 2 1 9 1", b"P2 1 1 9 10", b"P2 1 1 9 -1", b"P5 1 1 0 a", b"P5 1 1 255 abc", b"P2 1 1 9 "],
)
def test_damaged_pnm(source):
    with pytest.raises(ImageError, match="damaged"):
        read(source)


@pytest.mark.parametrize(
    ("kind", "masks", "pixel", "expected"),
    [
        ("I", (0xFF000000, 0xFF0, 0xFF0000), 0x0A1E0140, [10, 20, 30]),
        ("I", (0x3FF00000, 0xFFC00, 0x3FF), 0x3FF80000, [255, 127, 0]),
        ("H", (0xF, 0xF0, 0xF00), 0x5AF, [255, 170, 85]),
    ],
)
def test_bmp_with_bit_fields_of_its_own(kind, masks, pixel, expected):
    rows = b"".join(struct.pack(f"<{kind}", value).ljust(4, b"\0") for value in (0, pixel))
    info = struct.pack("<IiiHHI20x3I", 40, 1, 2, 1, 8 * struct.calcsize(kind), 3, *masks)
    data = struct.pack("<2sI4xI", b"BM", 74, 66) + info + rows
    assert read(data).stacks[0][0, :, 0].tolist() == [expected, [0, 0, 0]]


def test_a_later_version_of_npy_is_refused(noise):
    np.save(source := BytesIO(), noise(6, 5))
    with pytest.raises(ImageError, match=r"version 4\.0 of NPY is not supported"):
        read(source.getvalue().replace(b"NUMPY\1", b"NUMPY\4", 1))
