from pathlib import Path

import numpy as np
import pytest
import tifffile

zarr = pytest.importorskip("zarr")

QUICK = "denoise --sigma 20 --preset fast"
AXES = [{"name": "c", "type": "channel"}]
AXES += [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]


@pytest.fixture
def store(workspace, camera, with_noise):
    """Two channels of four slices, with a second level and a label image."""

    def store(name="a.ome.zarr", version=2):
        clean = np.broadcast_to(camera[40:64, 30:56] + 100, (2, 4, 24, 26))
        pixels = with_noise(clean, 20).astype(np.uint16)
        root = zarr.open_group(name, mode="w", zarr_format=version)
        root.create_array("0", data=pixels, chunks=(1, 3, 16, 16))
        root.create_array("1", data=pixels[..., ::2, ::2].copy())
        datasets = [
            {"path": path, "coordinateTransformations": [{"type": "scale", "scale": [1, 3, s, s]}]}
            for path, s in (("0", 0.25), ("1", 0.5))
        ]
        ome = {"multiscales": [{"axes": AXES, "datasets": datasets}]}
        ome["omero"] = {"channels": [{"label": "DAPI"}, {"label": "GFP"}]}
        root.attrs.put(ome if version == 2 else {"ome": ome})
        labels = root.create_group("labels", attributes={"labels": ["cells"]})
        labels.create_group("cells", attributes=ome).create_array("0", data=pixels)
        return root

    return store


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("dtype", ["uint16", "float32"])
def test_metadata_and_labels_stay_and_levels_are_rebuilt(version, dtype, store, run):
    before = store(version=version)
    run(f"{QUICK} a.ome.zarr -o b.zarr --dtype {dtype}")
    after = zarr.open_group("b.zarr", mode="r")
    attributes = after.attrs.asdict()
    assert attributes.pop("sosboost_history")[0].startswith("Denoised with sosboost")
    assert attributes == before.attrs.asdict()
    assert (after["0"].chunks, after["0"].dtype) == (before["0"].chunks, dtype)
    assert after["0"][:].std(axis=1).mean() < before["0"][:].std(axis=1).mean() / 2
    means = after["0"][:].reshape(2, 4, 12, 2, 13, 2).mean(axis=(3, 5))
    np.testing.assert_allclose(after["1"][:], means, atol=0.5)
    np.testing.assert_array_equal(after["labels/cells/0"][:], before["0"][:])


def test_scales_and_channels_survive_ome_tiff(store, run):
    before = store()
    run("denoise a.ome.zarr -o b.ome.tif --sigma 0")
    with tifffile.TiffFile("b.ome.tif") as tiff:
        assert tiff.series[0].axes == "CZYX"
        assert 'PhysicalSizeZ="3.0"' in tiff.ome_metadata
    run("denoise b.ome.tif -o c.zarr --sigma 0")
    after = zarr.open_group("c.zarr", mode="r")
    np.testing.assert_array_equal(after["0"][:], before["0"][:])
    [found], [given] = (group.attrs["multiscales"] for group in (after, before))
    assert (found["axes"], found["datasets"][0]) == (given["axes"], given["datasets"][0])
    assert [one["label"] for one in after.attrs["omero"]["channels"]] == ["DAPI", "GFP"]


def test_a_store_in_a_folder_is_one_input_that_can_be_current(store, records):
    root = store("in/a.zarr")
    line = f"{QUICK} in -r -o out --update --log log.jsonl"
    assert [records(line)[0]["status"] for _ in range(2)] == ["ok", "skipped"]
    root["0"][0, 0, 0, 0] = 7
    assert [record["status"] for record in records(line)] == ["ok"]
    assert [path.name for path in Path("out").iterdir()] == ["a.zarr"]


def test_nothing_but_an_old_output_is_replaced(store, run, refused, image, tree):
    store()
    image("notes.zarr/a.png")
    assert "would be overwritten" in refused(f"{QUICK} a.ome.zarr -o a.ome.zarr")
    assert "lies inside an input" in refused(f"{QUICK} a.ome.zarr -o a.ome.zarr/b.zarr")
    assert "not an OME-Zarr" in refused(f"{QUICK} a.ome.zarr -o notes.zarr")
    run(f"{QUICK} a.ome.zarr -o b.zarr")
    Path("a.ome.zarr/0/1.1.0.0").write_text("damaged")
    before = tree(".")
    assert "a.ome.zarr: damaged" in run(f"{QUICK} a.ome.zarr -o b.zarr", code=1).stderr
    assert tree(".") == before


def test_preview_takes_a_store_for_one_image(store, run):
    store()
    run("preview a.ome.zarr -o sheet.png --sigma 20 --channel 2")
    assert Path("sheet.png").read_bytes().startswith(b"\x89PNG")


def test_time_is_put_before_depth(workspace, run):
    pixels = np.arange(3 * 2 * 6 * 5, dtype="u2").reshape(3, 2, 6, 5)
    tifffile.imwrite("a.ome.tif", pixels, metadata={"axes": "ZTYX"})
    run("denoise a.ome.tif -o b.ome.zarr --sigma 0")
    after = zarr.open_group("b.ome.zarr", mode="r")
    assert [axis["name"] for axis in after.attrs["multiscales"][0]["axes"]] == list("tzyx")
    np.testing.assert_array_equal(after["0"][:], pixels.swapaxes(0, 1))


def test_the_attributes_name_the_method_that_made_the_levels(store, run):
    root = store()
    old = {"type": "nearest", "metadata": {"method": "skimage.transform.resize"}}
    root.attrs["multiscales"] = [root.attrs["multiscales"][0] | old]
    notes = run("denoise a.ome.zarr -o b.zarr --sigma 0").stderr
    (after,) = zarr.open_group("b.zarr", mode="r").attrs["multiscales"]
    assert (after["type"], "metadata" in after) == ("local_mean", False)
    assert "rebuilt by local means" in notes and "as they are data: labels" in notes
