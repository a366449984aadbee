"""What a header tells before any pixel is decoded."""

from pathlib import Path

import imagecodecs
import numpy as np
import pytest
from PIL import Image

from sosboost.io.files import describe, read, read_header
from sosboost.io.formats.identify import module_for
from sosboost.io.formats.table import TABLE, format_of_suffix


def outline(picture):
    return [(one.pixels.shape, one.pixels.dtype, one.colour, one.alpha) for one in picture.series]


@pytest.mark.parametrize("samples", [1, 2, 3, 4])
def test_a_deep_png_is_described_without_its_pixels(samples, noise, tmp_path):
    data = imagecodecs.png_encode(noise(30, 20, samples, dtype="u2").squeeze())
    (tmp_path / "a.png").write_bytes(data[:60])
    pixels = describe(tmp_path / "a.png").series[0].pixels
    assert (pixels.shape, pixels.dtype) == ((1, 30, 20, samples), "u2")


@pytest.mark.parametrize(
    ("format", "mode", "frames", "options"),
    [
        ("PNG", "P", 1, {"transparency": 3}),
        ("PNG", "1", 1, {}),
        ("PNG", "RGB", 2, {}),
        ("JPEG", "L", 1, {}),
        ("JPEG", "CMYK", 1, {}),
        ("WEBP", "RGB", 1, {}),
        ("WEBP", "RGBA", 1, {"lossless": True}),
        ("WEBP", "RGBA", 2, {}),
        ("PPM", "I;16", 1, {}),
        ("PPM", "F", 1, {}),
    ],
)
def test_the_header_agrees_with_the_pixels(format, mode, frames, options, noise, save, tmp_path):
    images = [Image.frombytes(mode, (7, 5), noise(140).tobytes()) for _ in range(frames)]
    (path := tmp_path / "a").write_bytes(save(format, *images, **options))
    assert outline(describe(path)) == outline(read(path))


@pytest.mark.parametrize("format", ["GIF", "BMP", "TGA"])
def test_only_a_small_file_is_decoded_to_tell_gray_from_colour(format, save, tmp_path):
    path = tmp_path / f"a.{format.lower()}"
    for side, samples in ((30, 1), (1500, 3)):
        path.write_bytes(save(format, Image.new("L", (side + 1, side))))
        assert read_header(path).pixel_count == side * (side + 1)
        assert describe(path).series[0].pixels.shape == (1, side, side + 1, samples)


def test_every_format_can_read_its_header():
    installed = [format for format, row in TABLE.items() if row.is_installed]
    assert [one for one in installed if not hasattr(module_for(one), "read_header")] == []


def test_an_array_in_fortran_order_is_described_without_its_pixels(tmp_path):
    np.save(path := tmp_path / "a.npy", np.zeros((5, 6, 7), ">u2", order="F"))
    path.write_bytes(path.read_bytes()[:140])
    assert outline(describe(path)) == [((5, 6, 7, 1), "u2", "gray", ())]


def test_a_dry_run_counts_depth_and_channels(cli, noise):
    imagecodecs.imwrite("a.png", noise(300, 300, 3, dtype="u2"))
    assert "540 kB" in cli("denoise a.png -o b.png --sigma 0 --dry-run").output


@pytest.mark.parametrize(
    "suffix", ["fits", "nii", "mrc", "npy", "tif", "ome.zarr", "avif", "heic", "jxl", "jp2"]
)
def test_special_formats_are_described_too(suffix, cli, noise):
    if not TABLE[format_of_suffix(path := Path(f"b.{suffix}"))].is_installed:
        pytest.skip("its library is not installed")
    Image.fromarray(noise(16, 18, dtype="u1" if suffix in ("avif", "heic") else "u2")).save("a.png")
    cli(f"denoise a.png -o {path} --sigma 0")
    assert outline(describe(path)) == outline(read(path))
