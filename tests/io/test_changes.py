"""An input that is saved over while its frames are being read."""

import os

import numpy as np
import pytest
import tifffile

from sosboost.errors import ImageError
from sosboost.io import streaming
from sosboost.io.files import read

CHANGED = r"a\.\w+: it was changed while it was being read"


@pytest.fixture(autouse=True)
def stream_any_stack(monkeypatch):
    monkeypatch.setattr(streaming, "STREAMED_FROM", 0)


@pytest.mark.parametrize("how", ["in place", "shorter", "renamed over"])
@pytest.mark.parametrize(("name", "save"), [("a.npy", np.save), ("a.tif", tifffile.imwrite)])
def test_a_file(name, save, how, noise, tmp_path):
    save(path := tmp_path / name, pixels := noise(6, 80, 70))
    os.utime(path, (0, 0))  # The clock of a disk is too coarse for a test as quick as this.
    frames = read(path, stream=True).stacks[0]
    np.testing.assert_array_equal(frames[0][..., 0], pixels[0])
    if how == "renamed over":
        if os.name == "nt":
            pytest.skip("Windows does not let an open file be replaced")
        save(other := tmp_path / f"new-{name}", noise(6, 80, 70))
        other.replace(path)
    else:
        save(path, noise(2 if how == "shorter" else 6, 80, 70))
    with pytest.raises(ImageError, match=CHANGED):
        frames[5]


@pytest.mark.skipif(os.name == "nt", reason="Windows does not let an open file be moved")
def test_a_file_that_is_only_moved_is_read_to_its_end(noise, tmp_path):
    np.save(path := tmp_path / "a.npy", pixels := noise(6, 8, 7))
    frames = read(path, stream=True).stacks[0]
    path.rename(tmp_path / "b.npy")
    np.testing.assert_array_equal(frames[5][..., 0], pixels[5])


@pytest.mark.parametrize("how", ["new chunks", "new array"])
@pytest.mark.parametrize("version", [2, 3])
def test_an_ome_zarr(version, how, noise, tmp_path):
    zarr = pytest.importorskip("zarr")
    root = zarr.open_group(path := tmp_path / "a.zarr", mode="w", zarr_format=version)
    axes = [{"name": name} for name in "zyx"]
    root.attrs["multiscales"] = [{"axes": axes, "datasets": [{"path": "0"}]}]
    array = root.create_array("0", data=noise(4, 8, 7), chunks=(1, 8, 7))
    frames = read(path, stream=True).stacks[0]
    frames[0]
    if how == "new chunks":
        array[:] = noise(4, 8, 7)
        for chunk in (path / "0").rglob("[0-9]*"):
            os.utime(chunk, (2**31 - 1,) * 2)  # Later, even by a coarse clock.
    else:
        root.create_array("0", shape=(40, 8, 7), dtype="u1", overwrite=True)
    with pytest.raises(ImageError, match=CHANGED):
        frames[3]
