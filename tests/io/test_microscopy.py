"""CZI and LIF, which become OME-TIFF."""

import struct
from pathlib import Path

import numpy as np
import pytest
import tifffile

czi = pytest.importorskip("pylibCZIrw.czi")
pytest.importorskip("liffile")


def names_in(pixels):
    return [channel["Name"] for channel in pixels["Channel"]]


def test_czi(images_in, cli, noise, check_guards):
    scenes = noise(2, 2, 3, 40, 50, dtype="u2")
    with czi.create_czi("a.czi") as writer:
        for scene, c, z in np.ndindex(scenes.shape[:3]):
            plane = scenes[scene, c, z, ..., np.newaxis]
            writer.write(plane, (100 * scene, 0), {"C": c, "Z": z}, scene=scene)
        sizes = {"scale_x": 2e-7, "scale_y": 2e-7, "scale_z": 1e-6}
        writer.write_metadata(channel_names={0: "DAPI", 1: "GFP"}, **sizes)
    cli("denoise a.czi -o out/ --sigma 0")
    cli("denoise a.czi -o again/ --sigma 0")
    assert Path("out/a.ome.tif").read_bytes() == Path("again/a.ome.tif").read_bytes()
    for (axes, pixels, ome), scene in zip(images_in("out/a.ome.tif"), scenes, strict=True):
        np.testing.assert_array_equal(pixels, scene)
        assert (axes, names_in(ome)) == ("CZYX", ["DAPI", "GFP"])
        assert (ome["PhysicalSizeX"], ome["PhysicalSizeZ"]) == pytest.approx((0.2, 1))
    check_guards(Path("a.czi"), scenes.size)


def test_czi_colour_is_not_left_as_bgr(cli, photo):
    with czi.create_czi("a.czi") as writer:
        writer.write(photo[..., ::-1].copy())
    cli("denoise a.czi -o b.tif --sigma 0")
    np.testing.assert_array_equal(tifffile.imread("b.tif"), photo)


def test_lif(images_in, cli, noise, check_guards):
    volume = noise(3, 2, 40, 50)  # Z, C, Y, X
    channels = "".join(
        f'<ChannelDescription DataType="0" ChannelTag="0" Resolution="8" LUTName="{name}" '
        f'Min="0" Max="255" Unit="" NameOfMeasuredQuantity="" '
        f'IsLUTInverted="0" BitInc="0" BytesInc="{2000 * at}"/>'
        for at, name in enumerate(["Green", "Red"])
    )
    dimensions = "".join(
        f'<DimensionDescription DimID="{axis}" NumberOfElements="{count}" Origin="0" Unit="m" '
        f'Length="{(count - 1) * step}" BitInc="0" BytesInc="{stride}"/>'
        for axis, count, step, stride in [(1, 50, 2e-7, 1), (2, 40, 2e-7, 50), (3, 3, 1e-6, 4000)]
    )
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="Project"><Children>'
        f'<Element Name="Cells"><Data><Image><ImageDescription><Channels>{channels}</Channels>'
        f"<Dimensions>{dimensions}</Dimensions></ImageDescription></Image></Data>"
        f'<Memory Size="{volume.size}" MemoryBlockID="B1"/></Element>'
        "</Children></Element></LMSDataContainerHeader>"
    )
    head = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le")
    block = struct.pack("<IIBQBI", 0x70, 18, 0x2A, volume.size, 0x2A, 2) + "B1".encode("utf-16-le")
    Path("a.lif").write_bytes(head + block + volume.tobytes())
    cli("denoise a.lif -o b.ome.tif --sigma 0")
    ((axes, pixels, ome),) = images_in("b.ome.tif")
    np.testing.assert_array_equal(pixels, volume.swapaxes(0, 1))
    assert (axes, names_in(ome)) == ("CZYX", ["Green", "Red"])
    assert (ome["PhysicalSizeY"], ome["PhysicalSizeZ"]) == pytest.approx((0.2, 1))
    check_guards(Path("a.lif"), volume.size)


def write_czi(*tiles):
    """Each tile is its pixels, its corner, its plane and its scene."""
    with czi.create_czi("a.czi") as writer:
        for pixels, corner, plane, scene in tiles:
            writer.write(np.atleast_3d(pixels), corner, plane, scene=scene)
        writer.write_metadata(scale_x=1e-7, scale_y=1e-7)


def test_gaps_between_tiles_are_missing_pixels(cli):
    tile = np.random.default_rng(0).normal(1000, 40, (16, 16)).astype("u2")
    write_czi((tile, (-8, 0), {}, 0), (tile, (8, 16), {}, 0))
    cli("denoise a.czi -o b.tif --sigma 400 -d nlm --preset fast")
    result = tifffile.imread("b.tif")
    assert not result[:16, 16:].any() and not result[16:, :16].any()
    assert np.abs(result[:16, :16] - 1000.0).max() < 40


def test_each_scene_has_its_own_planes(images_in, cli, noise):
    planes = noise(6, 8, 9, dtype="u2")
    places = [(0, 3), (0, 4), (0, 5), (0, 6), (2, 3), (2, 4)]
    write_czi(
        *((p, (20 * s, 0), {"Z": z, "C": 1}, s) for p, (s, z) in zip(planes, places, strict=True))
    )
    cli("denoise a.czi -o b.tif --sigma 0")
    np.testing.assert_equal([one[1] for one in images_in("b.tif")], [planes[:4], planes[4:]])
    refusal = cli("denoise a.czi -o b.ome.zarr --sigma 0", code=1).stderr
    assert "cannot hold its 2 images (Scene 0, Scene 2)" in refusal


def test_channels_of_two_types_become_two_images(images_in, cli, noise):
    colour, gray = noise(8, 9, 3), noise(8, 9, dtype="u2")
    write_czi((colour, (0, 0), {"C": 0}, 0), (gray, (0, 0), {"C": 1}, 0))
    cli("denoise a.czi -o b.tif --sigma 0")
    np.testing.assert_equal([one[1] for one in images_in("b.tif")], [colour[..., ::-1], gray])


def test_a_plane_that_was_not_recorded_is_named(cli, noise):
    places = [{"C": 0, "Z": 0}, {"C": 0, "Z": 1}, {"C": 1, "Z": 1}]
    write_czi(*((noise(8, 9), (0, 0), plane, 0) for plane in places))
    assert "1 of its planes" in cli("denoise a.czi -o b.tif --sigma 0").stderr
    assert tifffile.imread("b.tif").any(axis=(2, 3)).tolist() == [[True, True], [False, True]]


def test_notes_name_only_what_the_input_had(cli, noise):
    write_czi((noise(8, 9), (0, 0), {}, 0))
    vendors = "a.czi: not kept: Zeiss's metadata, other than axes, pixel sizes and channel names"
    pixel_sizes = "a.czi: not kept in PNG: the axes, pixel sizes and channel names"
    for output, notes in (("b.ome.zarr", [vendors]), ("b.png", [vendors, pixel_sizes])):
        lines = cli(f"denoise a.czi -o {output} --sigma 0").stderr.splitlines()
        assert [line for line in lines if "not kept" in line] == notes
