import struct

import imagecodecs
import numpy as np
import pytest
from PIL import Image, ImageSequence, PngImagePlugin

from sosboost.errors import ImageError
from sosboost.io.files import read


@pytest.mark.parametrize("samples", [1, 2, 3, 4])
@pytest.mark.parametrize("size", [(1, 1), (7, 3)])
def test_16_bits(samples, size, noise, rewrite):
    pixels = noise(*size, samples, dtype="u2")
    data, _ = rewrite(imagecodecs.png_encode(pixels if samples > 1 else pixels[..., 0]))
    colours = 1 if samples < 3 else 3
    pixels[..., :colours] = pixels[::-1, :, :colours].copy()
    np.testing.assert_array_equal(imagecodecs.png_decode(data).reshape(pixels.shape), pixels)


def test_a_colour_key_becomes_alpha(save, load, rewrite):
    data, _ = rewrite(save("PNG", np.array([[9], [200]], np.uint8), transparency=9))
    assert np.array(load(data)).tolist() == [[[200, 0]], [[9, 255]]]


def test_a_palette_with_transparency_is_expanded(save, load, rewrite):
    image = Image.fromarray(np.array([[0, 1]], np.uint8))
    image.putpalette([1, 2, 3, 4, 5, 6])
    data, _ = rewrite(save("PNG", image, transparency=bytes([40, 255])))
    assert np.array(load(data)).tolist() == [[[1, 2, 3, 40], [4, 5, 6, 255]]]


def test_chunks_are_copied(save, load, rewrite, photo):
    info = PngImagePlugin.PngInfo()
    info.add(b"gAMA", struct.pack(">I", 45455))
    info.add(b"cHRM", struct.pack(">8I", *range(1000, 9000, 1000)))
    info.add(b"sRGB", b"\1")
    info.add(b"prVt", b"private")
    info.add_text("Title", "zipped", zip=True)
    info.add_itxt("Author", "著者", lang="ja")
    source = save("PNG", photo, pnginfo=info, dpi=(300, 300))
    data, notes = rewrite(source)
    assert load(data).info == load(source).info
    assert b"prVtprivate" in data
    assert notes == []
    assert "PNG gamma" in rewrite(source, "tiff")[1][0]


def test_data_after_the_end_is_not_dropped_silently(save, rewrite, photo):
    assert rewrite(save("PNG", photo) + b"more")[1] == ["not kept: 4 bytes after the image"]


def test_a_flipped_bit_is_an_error(save, photo):
    data = bytearray(save("PNG", photo))
    data[60] ^= 1
    with pytest.raises(ImageError, match="checksum"):
        read(bytes(data))


@pytest.mark.parametrize("poster", [False, True])
@pytest.mark.parametrize(("disposal", "blend"), [(0, 0), (0, 1), (1, 0), (2, 0)])
def test_partial_frames_are_composed(poster, disposal, blend, save, load, rewrite, noise):
    frames = np.repeat(noise(1, 8, 8, 4), 4, axis=0)
    frames[..., 3] = 255
    for index in range(4):
        frames[index, index : index + 2, 3:6, :3] = 60 * index
    source = save("PNG", *frames, disposal=[0, *[disposal] * 3], blend=blend, default_image=poster)
    image = load(rewrite(rewrite(source)[0])[0])
    assert image.default_image == poster
    shown = [np.array(frame) for frame in ImageSequence.Iterator(load(source))]
    np.testing.assert_array_equal([np.array(f) for f in ImageSequence.Iterator(image)], shown)
