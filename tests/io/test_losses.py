"""Every part of an input is rewritten, carried over, or named in a note."""

import struct
import zlib
from io import BytesIO

import imagecodecs
import numpy as np
import pytest
from PIL import Image

from sosboost.errors import ImageError
from sosboost.io.files import read

MAKER_NOTE = b"Nikon\0 with offsets into the file"


def after_start(jpeg, marker, data):
    return jpeg[:2] + struct.pack(">BBH", 0xFF, marker, len(data) + 2) + data + jpeg[2:]


def with_chunk(png, kind, data):
    chunk = len(data).to_bytes(4) + kind + data + zlib.crc32(kind + data).to_bytes(4)
    return png[:33] + chunk + png[33:]


def multi_picture(first, second, kind):
    """Two JPEG files under an index, as the CIPA standard lays it out."""
    head = b"MPF\0II*\0" + struct.pack("<IHHHII4x", 8, 1, 0xB002, 7, 32, 26)
    size = len(first) + 4 + len(head) + 32
    entries = struct.pack("<8I", 0x030000, size, 0, 0, kind, len(second), size - 10, 0)
    return after_start(first, 0xE2, head + entries) + second


@pytest.mark.parametrize(("jfif", "exif"), [(72, 300), (300, 72)])
@pytest.mark.parametrize("target", ["tiff", "png"])
def test_a_placeholder_does_not_replace_the_resolution(
    jfif, exif, target, save, load, rewrite, photo
):
    tags = Image.Exif()
    tags.update({282: exif, 283: exif, 296: 2})
    data, _ = rewrite(save("JPEG", photo, dpi=(jfif, jfif), exif=tags), target)
    assert load(data).info["dpi"] == pytest.approx((300, 300), abs=0.01)


def test_a_maker_note_moves_only_with_a_note(save, load, rewrite, photo):
    exif = Image.Exif()
    exif.get_ifd(34665)[37500] = MAKER_NOTE
    source = save("JPEG", photo, exif=exif)
    same, notes = rewrite(source)
    assert load(same).info["exif"] == load(source).info["exif"] and notes == []
    tiff, (note,) = rewrite(source, "tiff")
    assert "maker note" in note
    again, notes = rewrite(tiff)
    assert again.index(MAKER_NOTE) == tiff.index(MAKER_NOTE) and notes == []
    jpeg, (note,) = rewrite(tiff, "jpeg")
    assert "maker note" in note and load(jpeg).getexif().get_ifd(34665)[37500] == MAKER_NOTE


@pytest.mark.parametrize(
    ("shape", "xmp", "kind"),
    [
        ((24, 32, 3), b'<x hdrgm:Version="1.0"/>', 0),
        ((24, 32, 3), b'<x xmlns:apdi="http://ns.apple.com/pixeldatainfo/1.0/">disparity</x>', 0),
        ((24, 32, 3), b"", 0x050000),
        ((6, 8), b"", 0),
    ],
)
def test_a_map_is_copied_and_stays_indexed(shape, xmp, kind, save, rewrite, photo, noise):
    data_map = save("JPEG", noise(*shape), xmp=xmp)
    source = multi_picture(save("JPEG", photo), data_map, kind)
    assert len(read(source).stacks) == 1
    data, notes = rewrite(source)
    size, offset = struct.unpack_from("<II", data, data.index(b"MPF\0") + 4 + 26 + 20)
    assert data[data.index(b"MPF\0") + 4 + offset :][:size] == data_map
    assert notes == ["not denoised, as they are data: gain maps, depth maps or mattes"]
    assert rewrite(source, "png")[1] == ["not kept in PNG: gain maps, depth maps or mattes"]


@pytest.mark.parametrize("origin", [b"\xff\xd8", b"II*\0", b"OLYMP"])
def test_a_maker_note_follows_its_preview(origin, save, load, rewrite, photo):
    preview = save("JPEG", photo[::2, ::2])

    def with_offset(offset):
        exif = Image.Exif()
        exif.endian = "<"
        exif.get_ifd(34665)[37500] = b"OLYMP\0" + struct.pack("<HHII", 0x88, 4, 1, offset)
        return save("JPEG", photo, exif=exif)

    image = with_offset(0)
    data, _ = rewrite(with_offset(len(image) - image.index(origin)) + preview)
    offset = int.from_bytes(load(data).getexif().get_ifd(34665)[37500][-4:], "little")
    assert len(data) != len(image) + len(preview)
    assert data[data.index(origin) + offset :] == preview


def test_an_mpf_preview_is_rewritten_or_named(save, rewrite, photo):
    source = multi_picture(save("JPEG", photo), save("JPEG", photo[::2, ::2]), 0x010001)
    data, _ = rewrite(source)
    preview = imagecodecs.jpeg8_decode(data[data.rindex(b"\xff\xd8\xff") :])
    assert np.abs(preview - photo[::2, ::2][::-1].astype(int)).mean() < 5
    assert "previews" in rewrite(source, "png")[1][0]


def test_a_jpeg_without_its_later_scans_is_refused(save, noise):
    source = save("JPEG", noise(16, 16, 3), progressive=True)
    scans = [at for at in range(len(source)) if source.startswith(b"\xff\xda", at)]
    assert len(scans) > 5
    for at in scans[1:]:
        with pytest.raises(ImageError, match="later scans are missing"):
            read(source[:at] + b"\xff\xd9")


def test_png_chunks_that_are_unsafe_to_copy_are_not(save, rewrite, photo):
    source = with_chunk(with_chunk(save("PNG", photo), b"prVT", b"stale"), b"prVt", b"timeless")
    data, (note,) = rewrite(source)
    assert b"timeless" in data and b"stale" not in data and "prVT" in note


@pytest.mark.parametrize("format", ["PNG", "JPEG", "WEBP", "GIF"])
def test_content_credentials_do_not_outlive_the_pixels(format, save, rewrite, photo):
    source = save(format, photo[:8, :8], xmp=b"<x/>")
    if format == "PNG":
        source = with_chunk(source, b"caBX", b"signed")
    elif format == "JPEG":
        source = after_start(source, 0xEB, b"JP\0\1\0\0\0\2 signed")
        source = after_start(source, 0xEB, b"JP\0\1\0\0\0\1 jumb jumd c2pa")
    elif format == "WEBP":
        source = b"RIFF" + struct.pack("<I", len(source) + 6) + source[8:] + b"C2PA\6\0\0\0signed"
    else:
        source = source[:-1] + b"!\xff\x0bC2PA_GIF\1\0\0\6signed\0;"
    data, (note,) = rewrite(source)
    assert b"signed" not in data and "C2PA" in note


@pytest.mark.parametrize("format", ["PNG", "WEBP", "GIF", "BMP", "NPY"])
def test_data_after_the_image_is_named(format, save, rewrite, photo):
    array = BytesIO()
    np.save(array, photo)
    source = array.getvalue() if format == "NPY" else save(format, photo[:8, :8])
    assert rewrite(source + b"more data")[1] == ["not kept: 9 bytes after the image"]


@pytest.mark.parametrize("stray", [1, 255])
def test_a_stray_spare_byte_is_no_alpha(stray, save, load, rewrite, photo):
    spare = np.zeros((24, 32), "u1")
    spare[3, 4] = stray
    data, (note,) = rewrite(save("BMP", np.dstack([photo, spare])), "png")
    np.testing.assert_array_equal(load(data), photo[::-1])
    assert "stray" in note


def test_a_pnm_comment_may_end_in_a_carriage_return():
    assert read(b"P5\r# old Mac\r2 1\r255\r\n\7").stacks[0].ravel().tolist() == [10, 7]


def test_each_pnm_image_is_clipped_to_its_own_maximum(cli, tmp_path):
    (tmp_path / "a.pgm").write_bytes(b"P5 4 4 15\n" + b"\x0f" * 16 + b"P5 1 1 255\n\x80")
    cli("denoise a.pgm -o b.pgm --add-noise 5 --sigma 0")
    assert max((tmp_path / "b.pgm").read_bytes().removeprefix(b"P5\n4 4\n15\n")[:16]) == 15
