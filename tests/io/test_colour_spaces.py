"""Colour spaces, alpha and the other parts of HEIC, AVIF, JPEG XL and JPEG 2000 files."""

import struct
from io import BytesIO

import imagecodecs
import numpy as np
import pytest
from PIL import Image, ImageCms, PngImagePlugin

from sosboost.errors import ImageError
from sosboost.io.formats import jxl_header
from sosboost.io.formats.heif_items import Items

pillow_heif = pytest.importorskip("pillow_heif")
pyjpegxl = pytest.importorskip("pyjpegxl")

HDR = "its wide-gamut or HDR colour space (colours will look wrong)"
PQ = b"nclx\0\x09\0\x10"
C2PA = bytes.fromhex("d8fec3d61b0e483c92975828877ec481")


def box(kind, body):
    return (8 + len(body)).to_bytes(4) + kind + body


def heic(pixels, **options):
    target = BytesIO()
    pillow_heif.from_pillow(Image.fromarray(pixels)).save(target, **options)
    return target.getvalue()


@pytest.mark.parametrize("quality", [None, 90])
@pytest.mark.parametrize("gray", [False, True])
def test_a_profile_goes_into_the_jpeg_xl_codestream(quality, gray, save, rewrite, photo):
    profile = (
        imagecodecs.cms_profile("gray", gamma=1.4) if gray else imagecodecs.cms_profile("adobergb")
    )
    pixels = photo[..., 0] if gray else photo
    data, notes = rewrite(save("PNG", pixels, icc_profile=profile), "jxl", quality=quality)
    again, _ = rewrite(data)
    # A bare codestream has no box in which a profile could hide from libjxl.
    assert data[:2] == again[:2] == b"\xff\x0a"
    assert pyjpegxl.probe(data).icc == pyjpegxl.probe(again).icc == profile
    np.testing.assert_array_equal(imagecodecs.jpegxl_decode(data), pixels[::-1])
    assert len(notes) == bool(quality)


# As libjxl writes them, in the order of the stream. Each ends with its tone mapping.
P3 = "000010011001001110110", "1"
REC_2100_PQ = "000010011110001011110", "0" + "0000101111000110" + "0" * 33


@pytest.mark.parametrize(
    ("space", "codes", "nits"), [(P3, b"\x0c\x0d", 255), (REC_2100_PQ, b"\x09\x10", 1000)]
)
def test_jpeg_xl_keeps_a_stated_colour_space(space, codes, nits, rewrite, photo):
    plain = pyjpegxl.encode_from_numpy(photo, lossless=True)
    like = jxl_header.Head("", colour=space[0], tone=space[1])
    source = jxl_header.restated(plain, like, b"", premultiplied=False)
    data, notes = rewrite(source)
    header, pixels = pyjpegxl.decode_to_numpy(data)
    # libjxl describes what it finds in the codestream by a profile of its own making.
    assert b"cicp" + bytes(4) + codes in header.icc and b"prof" not in data
    assert (header.intensity_target, notes) == (nits, [])
    np.testing.assert_array_equal(pixels, photo[::-1])
    assert any(HDR in note for note in rewrite(source, "png")[1]) == (space is REC_2100_PQ)


def test_lossy_jpeg_xl_with_a_profile_is_not_read_as_8_bits_of_linear_light(rewrite, load, photo):
    plain = pyjpegxl.encode_from_numpy(photo // 8, quality=0.1)
    source = jxl_header.restated(plain, None, imagecodecs.cms_profile("adobergb"), False)
    data, notes = rewrite(source, "png")
    assert np.abs(np.array(load(data), float) - photo[::-1] // 8).mean() < 0.5
    assert notes == ["not kept: its own ICC profile (colours were converted to sRGB)"]


def test_premultiplied_jpeg_xl_stays_so(rewrite, load):
    plain = pyjpegxl.encode_from_numpy(np.full((8, 8, 4), (100, 50, 25, 128), "u1"), lossless=True)
    data, _ = rewrite(jxl_header.restated(plain, None, b"", premultiplied=True))
    assert load(rewrite(data, "png")[0]).getpixel((0, 0)) == (199, 100, 50, 128)


@pytest.mark.parametrize("shape", [(40, 3), (40, 40, 3)])
def test_jpeg_xl_holds_floats_of_both_signs(shape, noise, rewrite):
    np.save(source := BytesIO(), pixels := noise(*shape, dtype="f4"))
    try:
        imagecodecs.jpegxl_encode(pixels[::-1].copy(), lossless=True, effort=5)
    except imagecodecs.JpegxlError:  # Newer releases of libjxl cannot.
        with pytest.raises(ImageError, match=r"positive and negative floats: write TIFF"):
            rewrite(source.getvalue(), "jxl")
    else:
        data, _ = rewrite(source.getvalue(), "jxl")
        np.testing.assert_array_equal(imagecodecs.jpegxl_decode(data), pixels[::-1])


@pytest.mark.parametrize("frames", [1, 2])
def test_colour_codes_are_found_in_the_av1_stream(frames, rewrite, photo):
    pixels = np.stack([photo] * frames).squeeze()
    stated = bytes(imagecodecs.avif_encode(pixels, 90, primaries=9, transfer=16))
    source = stated.replace(b"colr" + PQ, b"free" + PQ)
    assert rewrite(source, "png")[1] == [f"not kept in PNG: {HDR}"]
    assert frames > 1 or b"colr" + PQ in rewrite(source)[0]


def test_heic_keeps_both_a_profile_and_colour_codes(rewrite, photo, tagged):
    exif = Image.Exif()
    exif[271] = "Maker"
    avif = imagecodecs.avif_encode(photo, 90, primaries=9, transfer=16)
    items = Items(bytes(avif))
    both = items.with_additions(
        {items.primary: [(b"colr", b"prof" + tagged["icc_profile"])]}, exif.tobytes()[6:]
    )
    source, _ = rewrite(both, "heic")
    data, notes = rewrite(source)
    result = pillow_heif.open_heif(data)
    assert (result.info["icc_profile"], notes) == (tagged["icc_profile"], [])
    assert b"colr" + PQ in data and b"Maker" in result.info["exif"]
    assert np.abs(np.array(result, float) - photo).mean() < 4
    assert rewrite(source, "png")[1] == [f"not kept in PNG: {HDR}"]


def test_png_colour_codes_move_or_are_named(save, rewrite, photo):
    chunks = PngImagePlugin.PngInfo()
    chunks.add(b"cICP", bytes([9, 16, 0, 1]))
    source = save("PNG", photo, pnginfo=chunks)
    assert b"colr" + PQ in rewrite(source, "avif")[0]
    assert rewrite(source, "jpeg")[1] == [f"not kept in JPEG: {HDR}"]


@pytest.fixture
def encoded(photo):
    encoders = {"avif": imagecodecs.avif_encode, "heic": heic, "jp2": imagecodecs.jpeg2k_encode}
    encoders["jxl"] = lambda pixels: imagecodecs.jpegxl_encode(pixels, usecontainer=True)
    return lambda kind: bytes(encoders[kind](photo))


@pytest.mark.parametrize("kind", ["avif", "heic", "jp2", "jxl"])
def test_credentials_are_dropped_with_a_note(kind, encoded, rewrite):
    data, notes = rewrite(encoded(kind) + box(b"uuid", C2PA + b"a manifest"))
    assert b"a manifest" not in data
    assert notes == ["not kept: the content credentials (C2PA), which vouch for the old pixels"]


@pytest.mark.parametrize("kind", ["avif", "heic"])
def test_the_video_of_a_motion_photo_is_copied(kind, encoded, rewrite):
    video = box(b"mpvd", box(b"ftyp", b"mp42") + box(b"mdat", b"frames"))
    data, notes = rewrite(encoded(kind) + video)
    assert data.endswith(video) and notes == []
    assert rewrite(data, "png")[1] == ["not kept in PNG: the video of a motion photo"]


@pytest.mark.parametrize(("dtype", "bits"), [("u1", 8), ("u2", 12)])
def test_premultiplied_jpeg_2000(dtype, bits, rewrite):
    scale = 2 ** (bits - 8)
    pixels = np.full((8, 8, 4), (104, 64, 32, 128), dtype) * scale
    source = bytes(imagecodecs.jpeg2k_encode(pixels, codecformat="jp2", bitspersample=bits))
    straight, premultiplied = (struct.pack(">3H", 3, role, 0) for role in (1, 2))
    source = rewrite(source, quality=90)[0].replace(straight, premultiplied, 1)
    data, _ = rewrite(source, quality=90)  # or the unchanged pixels would only be copied
    assert data[data.index(b"cdef") + 24 :].startswith(premultiplied)
    shown = imagecodecs.png_decode(rewrite(source, "png")[0])[0, 0] / scale
    assert shown == pytest.approx([207.5, 127.5, 64, 128], abs=0.6)


def test_signed_jpeg_2000_keeps_its_depth(noise, rewrite):
    pixels = noise(9, 7, dtype="i2") >> 4
    data, _ = rewrite(bytes(imagecodecs.jpeg2k_encode(pixels, codecformat="jp2", bitspersample=12)))
    assert data[data.index(b"ihdr") + 14] == data[data.index(b"\xff\x4f\xff\x51") + 42] == 0x80 + 11
    np.testing.assert_array_equal(imagecodecs.jpeg2k_decode(data), pixels[::-1])


@pytest.mark.parametrize("mode", ["L", "RGB"])
def test_a_photo_in_floats_is_not_passed_off_as_linear(mode, cli, photo):
    Image.fromarray(photo).convert(mode).save("a.png")
    cli("denoise a.png -o b.jxl --sigma 0 --dtype float32")
    profile = ImageCms.ImageCmsProfile(BytesIO(pyjpegxl.probe_file("b.jxl").icc))
    gray = Image.new(mode, (1, 1), "#767676")
    shown = ImageCms.profileToProfile(
        gray, profile, ImageCms.createProfile("sRGB"), outputMode="RGB"
    )
    assert shown.getpixel((0, 0)) == pytest.approx((118,) * 3, abs=1)
    assert "not made linear" in cli("denoise a.png -o b.exr --sigma 0 --dtype float32").stderr
