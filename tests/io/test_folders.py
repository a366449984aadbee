"""A folder's special formats never stop its ordinary images from being denoised."""

import sys
from pathlib import Path

import pytest
import tifffile
from PIL import Image

from sosboost.errors import UsageError, import_extra


@pytest.fixture(autouse=True)
def folder(cli, photo):
    Path("in").mkdir()
    Image.fromarray(photo).save("in/a.png")


def outputs():
    return sorted(path.name for path in Path("out").iterdir() if not path.name.startswith("."))


def test_a_missing_extra_names_its_pip_command(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "astropy", None)
    Path("in/b.fits").write_bytes(b"SIMPLE  =                    T")
    command = 'pip install "sosboost[astronomy]"'
    assert command in cli("denoise in -o out --sigma 0").stderr
    assert outputs() == ["a.png"]
    assert command in cli("denoise in/b.fits -o out --sigma 0", code=1).stderr
    assert command in cli("denoise in/a.png -o c.fits --sigma 0", code=2).stderr


def test_files_that_only_look_like_images_are_skipped(cli, photo):
    for name in ("app.js.map", "cube.hdr", "run.fit", "data.npz", "log.txt.gz"):
        Path("in", name).write_bytes(b"\x1f\x8b\x08 not an image")
    Image.fromarray(photo).save("in/favicon.ico")
    assert "skipped 6 other files" in cli("denoise in -o out --sigma 0").stderr


def test_a_damaged_file_fails_alone(cli):
    Path("in/b.avif").write_bytes(b"\0\0\0\x1cftypavif" + bytes(40))
    assert "b.avif: damaged" in cli("denoise in -o out --sigma 0", code=1).stderr
    assert outputs() == ["a.png"]


def test_the_common_format_keeps_a_contested_name(cli, photo):
    Image.fromarray(photo).save("in/A.tga")
    cli("denoise in -o out --sigma 0 --format tiff")
    assert outputs() == ["A.tga.tif", "a.tif"]


def test_references(cli, photo):
    Path("clean").mkdir()
    for name in ("in/b.tga", "clean/a.bmp"):
        Image.fromarray(photo).save(name)
    Image.fromarray(photo[:5]).save("clean/a.tga")
    assert "no reference in clean" in cli("denoise in --reference clean --sigma 0").stderr


def test_a_map_of_classes_is_not_smoothed(cli, noise):
    geo = [(34735, "H", 4, (1, 1, 0, 0))]
    tifffile.imwrite("in/b.tif", noise(6, 5), colormap=noise(3, 256, dtype="u2"), extratags=geo)
    cli("denoise in -o out --sigma 0")
    assert outputs() == ["a.png"]
    assert "only a map of classes" in cli("denoise in/b.tif -o c.tif", code=1).stderr


@pytest.mark.parametrize(
    ("settings", "command"),
    [
        ("home = /usr\nuv = 0.9\n", "run uv pip install --python "),
        ("home = /usr\n", "-m ensurepip"),
    ],
)
def test_the_advice_for_an_extra_suits_an_environment_without_pip(
    settings, command, tmp_path, monkeypatch
):
    (tmp_path / "pyvenv.cfg").write_text(settings)
    monkeypatch.setattr(sys, "prefix", str(tmp_path))
    monkeypatch.setitem(sys.modules, "pip", None)
    with pytest.raises(UsageError, match=rf'{command}.*"sosboost\[astronomy\]"$'):
        import_extra("no_such_library", "astronomy", "FITS")
