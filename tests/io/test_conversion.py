from io import BytesIO

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageSequence

from sosboost.errors import ImageError
from sosboost.io.conversion import check_writable
from sosboost.io.files import read, write

TAGGED = ["jpeg", "png", "webp", "tiff"]


@pytest.mark.parametrize("target", TAGGED)
@pytest.mark.parametrize("via", TAGGED)
def test_metadata_crosses_formats(via, target, save, load, rewrite, photo, tagged):
    between, first_notes = rewrite(save("JPEG", photo, **tagged), via)
    data, notes = rewrite(between, target)
    image = load(data)
    exif = image.getexif()
    assert (exif[274], exif[271], exif.get_ifd(34665)[34855]) == (6, "Maker", 3200)
    assert exif.get_ifd(34853)[2] == (51, 30, 7)
    assert image.info["icc_profile"] == tagged["icc_profile"]
    assert image.info["xmp"] == tagged["xmp"]
    assert read(data).stacks[0].shape == (1, 24, 32, 3)  # not rotated
    assert first_notes == []
    # A TIFF's Software tag tells of the denoising, and WebP has no place for text.
    loses_text = (via, target) == ("tiff", "webp")
    assert notes == (["not kept in WEBP: text and comments"] if loses_text else [])


@pytest.mark.parametrize("target", ["jpeg", "png", "tiff", "bmp"])
def test_resolution_crosses_formats(target, save, load, rewrite, photo):
    data, _ = rewrite(save("TIFF", photo, dpi=(300, 150)), target)
    assert load(data).info["dpi"] == pytest.approx((300, 150), abs=0.02)


@pytest.mark.parametrize("target", ["jpeg", "png", "tiff", "gif", "pnm"])
def test_comments_cross_formats(target, save, rewrite, photo):
    assert "größe".encode() in rewrite(save("JPEG", photo, comment="größe".encode()), target)[0]


def test_what_is_left_out_is_named(save, rewrite, photo, tagged):
    _, notes = rewrite(save("JPEG", photo, dpi=(72, 72), **tagged), "bmp")
    assert notes == ["not kept in BMP: EXIF (with any orientation), XMP"]


@pytest.mark.parametrize(
    ("shape", "dtype", "photometric", "target", "loss"),
    [
        ((6, 5), "u2", "minisblack", "jpeg", "16-bit"),
        ((6, 5), "i2", "minisblack", "png", "int16"),
        ((6, 5), "f4", "minisblack", "pnm", "float32"),
        ((2, 6, 5), "u1", "minisblack", "bmp", "2 pages"),
        ((6, 5, 4), "u1", "rgb", "jpeg", "alpha"),
        ((6, 5, 4), "u1", "rgb", "gif", "partly transparent"),
        ((6, 5, 4), "u1", "separated", "png", "CMYK"),
        ((1, 16384), "u1", "minisblack", "webp", "16,383"),
    ],
)
def test_lost_pixels_are_refused(shape, dtype, photometric, target, loss, noise):
    source = BytesIO()
    tifffile.imwrite(source, noise(*shape, dtype=dtype), photometric=photometric)
    with pytest.raises(ImageError, match=f"^a.tif: {target.upper()} cannot hold .*{loss}"):
        check_writable(read(source.getvalue(), name="a.tif"), target)


@pytest.mark.parametrize("target", ["png", "tiff", "webp", "bmp"])
@pytest.mark.parametrize("samples", [2, 4])
def test_alpha_stays_put(target, samples, save, load, rewrite, noise):
    pixels = noise(7, 5, samples)
    pixels[:3, :, -1] = 0
    data, _ = rewrite(save("PNG", pixels), target)
    pixels[..., :-1] = pixels[::-1, :, :-1].copy()
    np.testing.assert_array_equal(
        load(data).convert("RGBA"), Image.fromarray(pixels).convert("RGBA")
    )


@pytest.mark.parametrize("target", ["png", "webp", "gif"])
@pytest.mark.parametrize("via", ["png", "webp", "gif"])
def test_equal_frames_keep_their_own_durations(via, target, save, load, rewrite, noise):
    picture = noise(6, 5, 3)
    source = save("PNG", *(picture ^ n for n in range(3)), duration=[20, 50, 1000], loop=3)
    stills = read(source)
    stills.stacks[0][:] = picture
    between = BytesIO()
    write(stills, stills.stacks, between, via)
    image = load(rewrite(between.getvalue(), target)[0])
    assert image.info["loop"] == (2 if target == "gif" else 3)  # GIF counts the repeats
    durations = []
    for frame in ImageSequence.Iterator(image):
        np.testing.assert_array_equal(frame.convert("RGB"), picture[::-1])
        durations.append(frame.info["duration"])
    assert durations == [20, 50, 1000]


def test_premultiplied_colours_are_made_straight(load, rewrite):
    source = BytesIO()
    pixels = np.array([[[10, 20, 51, 51]]], np.uint8)
    tifffile.imwrite(source, pixels, photometric="rgb", extrasamples=["assocalpha"])
    data, notes = rewrite(source.getvalue(), "png")
    assert load(data).getpixel((0, 0)) == (50, 100, 255, 51)
    assert "premultiplied colours were divided by alpha" in notes


def test_a_low_white_level(load, rewrite):
    assert np.array(load(rewrite(b"P2 2 1 15 5 15", "png")[0])).tolist() == [[85, 255]]
    data, notes = rewrite(b"P2 2 1 4095 5 4095", "png")
    assert np.array(load(data)).tolist() == [[5, 4095]]
    assert "white level of 4095" in notes[0]
