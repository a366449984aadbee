"""The versions of OME-Zarr, and chunks that span planes."""

import numpy as np
import pytest

from sosboost.errors import ImageError
from sosboost.io.files import read

zarr = pytest.importorskip("zarr")

from sosboost.io.formats.ome_zarr import planes  # noqa: E402

AXES = [{"name": "t", "type": "time", "unit": "second"}, {"name": "c", "type": "channel"}]
AXES += [{"name": name, "type": "space", "unit": "micrometer"} for name in "yx"]
SCALE = {"type": "scale", "scale": [5, 1, 0.25, 0.25]}
MOVED = [SCALE, {"type": "translation", "translation": [0, 0, 3, 3]}]


@pytest.fixture
def store(tmp_path):
    def make(pixels, version, multiscale, **options):
        root = zarr.open_group(tmp_path / "a.zarr", mode="w")
        root.create_array("0", data=pixels, **options)
        root.attrs["ome"] = {"version": version, "multiscales": [multiscale]}
        return tmp_path / "a.zarr"

    return make


@pytest.mark.parametrize("transformation", [SCALE, {"type": "sequence", "transformations": MOVED}])
def test_version_0_6_has_its_axes_in_a_coordinate_system(transformation, store, noise):
    ends = {"input": {"path": "0"}, "output": {"name": "physical"}}
    multiscale = {
        "coordinateSystems": [
            {"name": "atlas", "axes": AXES[::-1]},
            {"name": "physical", "axes": AXES},
        ],
        "datasets": [{"path": "0", "coordinateTransformations": [transformation | ends]}],
        "coordinateTransformations": [SCALE | {"output": {"name": "atlas"}}],
    }
    picture = read(store(pixels := noise(2, 3, 6, 5), "0.6", multiscale))
    np.testing.assert_array_equal(np.squeeze(picture.stacks), pixels.swapaxes(0, 1))
    size = (0.25, "micrometer")
    assert picture.metadata.calibration.steps == {"T": (5, "second"), "Y": size, "X": size}


@pytest.mark.parametrize("version", ["0.7", "0.10", "1.0"])
def test_an_unknown_version_is_refused(version, store, noise):
    path = store(noise(2, 3, 6, 5), version, {"axes": AXES, "datasets": [{"path": "0"}]})
    with pytest.raises(ImageError, match=f"version {version} of OME-Zarr is not supported"):
        read(path)


def test_axes_are_not_guessed_where_they_must_be_stated(store, noise):
    with pytest.raises(ImageError, match="does not state its axes"):
        read(store(noise(2, 3, 6, 5), "0.5", {"datasets": [{"path": "0"}]}))


@pytest.mark.parametrize(
    ("chunks", "kept_bytes", "reads"),
    [((7, 2, 6, 5), 1 << 26, 1), ((3, 1, 6, 5), 1 << 26, 6), ((7, 1, 2, 2), 100, 6)],
)
def test_a_chunk_is_decoded_once_if_memory_allows(
    chunks, kept_bytes, reads, store, noise, monkeypatch
):
    multiscale = {"axes": AXES, "datasets": [{"path": "0"}]}
    path = store(pixels := noise(7, 2, 6, 5), "0.5", multiscale, chunks=chunks)
    asked, get = [], zarr.Array.__getitem__
    monkeypatch.setattr(zarr.Array, "__getitem__", lambda a, at: asked.append(at) or get(a, at))
    monkeypatch.setattr(planes, "_KEPT_BYTES", kept_bytes)
    np.testing.assert_array_equal(np.squeeze(read(path).stacks), pixels.swapaxes(0, 1))
    assert len(asked) == reads
