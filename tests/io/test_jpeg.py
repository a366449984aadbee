from io import BytesIO

import imagecodecs
import numpy as np
import pytest
from PIL import Image

from sosboost.errors import ImageError
from sosboost.io.files import read, write


def error(image, pixels):
    return np.abs(np.array(image, float) - pixels).mean()


def test_high_quality_without_subsampling_by_default(save, load, rewrite, photo):
    source = save("JPEG", photo, quality=60, progressive=True)
    image = load(rewrite(source)[0])
    assert [layer[1:3] for layer in image.layer] == [(1, 1)] * 3
    assert image.quantization == load(save("JPEG", photo, quality=95)).quantization
    assert error(image, np.array(load(source))[::-1]) < 1
    assert load(rewrite(source, quality=60)[0]).quantization == load(source).quantization


@pytest.mark.parametrize("format", ["JPEG", "WEBP", "GIF"])
def test_unchanged_pixels_are_not_compressed_again(format, save, photo):
    source, target = save(format, photo), BytesIO()
    picture = read(source)
    write(picture, [stack.copy() for stack in picture.stacks], target, picture.format)
    assert target.getvalue() == source


def test_cmyk_is_ink(save, load, rewrite, photo):
    ink = np.dstack([photo, photo[..., 0] // 4])
    source = save("JPEG", Image.frombytes("CMYK", (32, 24), ink.tobytes()), quality=98)
    assert len(read(source).stacks) == 4
    for format in ("jpeg", "tiff"):
        image = load(rewrite(source, format)[0])
        assert image.mode == "CMYK"
        assert error(image, ink[::-1]) < 1


def test_an_rgb_coded_file_keeps_its_colours(save, load, rewrite, photo):
    data, _ = rewrite(save("JPEG", photo, keep_rgb=True, quality=98))
    assert error(load(data), photo[::-1]) < 1.5


def test_a_long_profile_and_trailing_data(save, load, rewrite, photo, noise):
    icc = noise(150_000).tobytes()
    source = save("JPEG", photo, icc_profile=icc) + b"a video"
    assert rewrite(source)[0].endswith(b"\xff\xd9a video")
    data, notes = rewrite(source, "png")
    assert notes == ["not kept in PNG: the data after the image"]
    assert load(rewrite(data, "jpeg")[0]).info["icc_profile"] == icc


def test_every_image_of_an_mpo(save, load, rewrite, photo):
    image = load(rewrite(save("MPO", photo, 255 - photo, quality=98, subsampling=0))[0])
    assert (image.format, image.n_frames) == ("MPO", 2)
    assert error(image, photo[::-1]) < 1.5
    image.seek(1)
    assert error(image, 255 - photo[::-1]) < 1.5


@pytest.mark.parametrize(("bits", "lossless", "within"), [(12, False, 4), (16, True, 0)])
def test_deep_samples(bits, lossless, within, photo, rewrite):
    pixels = photo[..., 1].astype(np.uint16) << bits - 8
    source = imagecodecs.jpeg8_encode(pixels, 100, bitspersample=bits, lossless=lossless)
    assert read(source).data_range == 2**bits - 1
    assert error(imagecodecs.jpeg8_decode(rewrite(source)[0]), pixels[::-1]) <= within


def test_missing_blocks_are_not_filled_in(save, noise):
    source = save("JPEG", noise(64, 64, 3))
    with pytest.raises(ImageError, match="pixel data is missing"):
        read(source[:-500] + b"\xff\xd9")


@pytest.mark.parametrize("options", [{"progressive": True}, {"restart_marker_blocks": 2}])
def test_whole_files_are_not_taken_for_damaged(options, save, load, noise):
    source = save("JPEG", noise(33, 47), **options)
    assert error(load(source), read(source).stacks[0][0, ..., 0]) < 0.1
