"""Properties of the containers that are parsed by hand."""

import re
import tracemalloc
import zlib
from fractions import Fraction
from functools import cache
from io import BytesIO

import imagecodecs
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageSequence

from sosboost.errors import ImageError
from sosboost.io.files import read, write
from sosboost.io.formats.table import TABLE
from sosboost.io.picture import Metadata, Picture, Series

FORMATS = ["png", "jpeg", "webp", "gif", "tiff", "heic", "avif", "jxl", "jpeg2000"]
FORMATS = [format for format in FORMATS if TABLE[format].is_installed]
RGB_PROFILE = imagecodecs.cms_profile("adobergb")
MAKE, MOST_BYTES = 271, 32 << 20


def written(picture, format):
    """With its stacks upside down, so that no copy can pass."""
    target = BytesIO()
    write(picture, [stack[:, ::-1] for stack in picture.stacks], target, format)
    return target.getvalue()


def made(format, pixels, **metadata):
    return written(Picture("npy", [Series.of(pixels)], Metadata(**metadata)), format)


def exif_with(make):
    exif = Image.Exif()
    exif[MAKE] = make
    return exif.tobytes().removeprefix(b"Exif\0\0")


def metadata_by_another_reader(data, format):
    """The profile, the camera's maker and the XMP."""
    if format == "heic":
        info = pytest.importorskip("pillow_heif").open_heif(data).info
    elif format == "jxl":
        header = pytest.importorskip("pyjpegxl").probe(data)
        info = {"icc_profile": header.icc, "exif": header.exif[4:], "xmp": header.xmp}
    elif format == "jpeg2000":  # No other reader here knows its EXIF and XMP boxes.
        own = read(data).metadata
        info = {"icc_profile": own.icc, "exif": own.exif, "xmp": own.xmp}
    else:
        with Image.open(BytesIO(data)) as image:
            return image.info["icc_profile"], image.getexif()[MAKE], image.info["xmp"]
    exif = Image.Exif()
    exif.load(info["exif"])
    return info["icc_profile"], exif[MAKE], info["xmp"]


sides = st.integers(1, 20)
words = st.text(st.characters(codec="ascii", categories=["L", "N"]), min_size=1, max_size=40)
texts = st.text(st.characters(exclude_categories=["Cs", "Cc"]), min_size=1, max_size=300)
# A JPEG segment holds under 64 kB, and 4,096 is where JPEG XL's field for a size grows.
paddings = st.sampled_from([0, 4, 3220, 65_519 - len(RGB_PROFILE) + 1])


@pytest.mark.parametrize("format", [format for format in FORMATS if format != "gif"])
@given(height=sides, width=sides, alpha=st.booleans(), make=words, text=texts, padding=paddings)
def test_metadata_reads_back(format, height, width, alpha, make, text, padding):
    pixels = np.full((1, height, width, 3 + (alpha and format != "jpeg")), 200, np.uint8)
    pixels[0, 0, :, :3] = 40
    profile = (len(RGB_PROFILE) + padding).to_bytes(4) + RGB_PROFILE[4:] + bytes(padding)
    xmp = f"<x:xmpmeta>{text}</x:xmpmeta>".encode()
    once = read(made(format, pixels, icc=profile, exif=exif_with(make), xmp=xmp))
    assert once.series[0].pixels.shape == pixels.shape
    assert metadata_by_another_reader(written(once, format), format) == (profile, make, xmp)


@pytest.mark.parametrize("format", ["png", "webp", "gif"])
@given(hundredths=st.lists(st.integers(2, 900), min_size=2, max_size=4), plays=st.integers(2, 999))
def test_an_animation_reads_back(format, hundredths, plays):
    pixels = np.random.default_rng(0).integers(0, 255, (len(hundredths), 4, 5, 3), np.uint8)
    durations = [Fraction(each, 100) for each in hundredths]
    data = written(read(made(format, pixels, durations=durations, plays=plays)), format)
    with Image.open(BytesIO(data)) as image:
        assert image.info["loop"] + (format == "gif") == plays  # GIF counts the repeats
        for frame, own, expected in zip(
            ImageSequence.Iterator(image), pixels, hundredths, strict=True
        ):
            np.testing.assert_array_equal(frame.convert("RGB"), own)
            assert frame.info["duration"] == pytest.approx(10 * expected)


@pytest.mark.parametrize("format", ["jpeg", "gif"])
@given(text=texts)
def test_a_comment_reads_back(format, text):
    pixels = np.arange(20, dtype=np.uint8).reshape(1, 4, 5, 1)
    data = written(read(made(format, pixels, text=[("Comment", text)])), format)
    with Image.open(BytesIO(data)) as image:
        assert image.info["comment"] == text.encode()


@cache
def samples(format):
    """Small files that use most of the container's parts."""
    pixels = np.random.default_rng(0).integers(0, 255, (2, 16, 16, 4), np.uint8)
    tags = {"icc": RGB_PROFILE, "exif": exif_with("Maker"), "xmp": b"<x/>"}
    files = [made(format, pixels[:1, ..., :3], **tags, text=[("Title", "é")], resolution=(72, 96))]
    if format in ("png", "webp", "gif", "tiff", "heic", "avif"):
        files.append(made(format, pixels[..., : 3 + (format != "gif")]))
    elif format == "jpeg":
        first, second = (Image.fromarray(frame[..., :3]) for frame in pixels)
        first.save(file := BytesIO(), "MPO", save_all=True, append_images=[second])
        files.append(file.getvalue())
    if format == "tiff":
        for options in ({"imagej": True}, {"ome": True, "tile": (16, 16), "compression": "lzw"}):
            tifffile.imwrite(file := BytesIO(), pixels[..., 0], **options)
            files.append(file.getvalue())
    return files


@st.composite
def damaged(draw, format):
    data = bytearray(draw(st.sampled_from(samples(format))))
    extremes = st.sampled_from([bytes(4), b"\xff" * 4, b"\x7f\xff\xff\xff", b"\0\0\0\1"])
    for _ in range(draw(st.integers(0, 3))):
        at, new = draw(st.integers(0, len(data) - 1)), draw(extremes | st.binary(max_size=4))
        data[at : at + (len(new) or 1)] = new
    data = with_right_checksums(data) if format == "png" else data
    return bytes(data[: draw(st.none() | st.integers(0, len(data)))])


def with_right_checksums(png):
    """Or nearly all damage would end at the first check."""
    start = 8
    while (end := start + 8 + int.from_bytes(png[start : start + 4])) + 4 <= len(png):
        png[end : end + 4] = zlib.crc32(png[start + 4 : end]).to_bytes(4)
        start = end + 4
    return png


@pytest.mark.parametrize("format", FORMATS)
@given(data=st.data())
def test_damage_gives_a_result_or_one_line(format, data):
    source, target = data.draw(damaged(format)), data.draw(st.sampled_from([format, "png", "tiff"]))
    tracemalloc.start()
    try:
        assert written(read(source, name="a", max_pixels=10_000), target)
    except ImageError as error:
        assert re.fullmatch(r"a: .+", str(error)) and "memory" not in str(error)
    finally:
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
    assert peak < MOST_BYTES


@pytest.mark.parametrize(
    ("compression", "before", "huge"),
    [
        ("jpeg", b"\xff\xc0\0\x0b\x08", b"\xf0\0" * 2),
        ("png", b"IHDR", b"\0\0\xf0\0" * 2),
        ("jpeg2000", b"\xff\x51\0\x29\0\0", b"\0\0\xf0\0" * 2),
    ],
)
def test_a_tiff_strip_cannot_ask_for_more_memory_than_its_page(compression, before, huge):
    tifffile.imwrite(file := BytesIO(), np.zeros((40, 40), np.uint8), compression=compression)
    start, _, rest = file.getvalue().partition(before)
    with pytest.raises(ImageError, match="far larger than its tags say"):
        read(start + before + huge + rest[len(huge) :])


def test_a_tiff_tile_cannot_be_huge_for_a_tiny_page():
    tifffile.imwrite(
        file := BytesIO(), np.zeros((16, 16), np.uint8), tile=(16, 16), compression="lzw"
    )
    file.seek(0)
    with tifffile.TiffFile(file) as tiff:
        tiff.pages.first.tags["TileLength"].overwrite(1 << 24)
    with pytest.raises(ImageError, match="tiles are far larger"):
        read(file.getvalue())
