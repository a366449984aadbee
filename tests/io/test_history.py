"""An output says that it was denoised, and loses no metadata by that."""

import struct
from io import BytesIO
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import tifffile
from PIL import Image

from sosboost import __version__
from sosboost.io.files import read, write

HISTORY = "Denoised with sosboost 9.9, " + ", ".join(f"setting <{n}> & more" for n in range(9))
# mrcfile, with which these tests write and check files, uses what NumPy 2.5 has deprecated.
pytestmark = pytest.mark.filterwarnings("ignore:Setting the dtype on a NumPy array")


def tiff(pixels, **options):
    tifffile.imwrite(target := BytesIO(), pixels, **options)
    return target.getvalue()


@pytest.mark.parametrize("suffix", ["tif", "nii", "mrc", "ome.zarr"])
def test_a_run_names_its_version_and_gives_the_same_bytes_again(suffix, cli, noise):
    pytest.importorskip({"nii": "nibabel", "mrc": "mrcfile", "tif": "tifffile"}.get(suffix, "zarr"))
    np.save("a.npy", noise(2, 6, 5, dtype="u2"))
    contents = []
    for path in (Path(f"b.{suffix}"), Path(f"c.{suffix}")):
        cli(f"denoise a.npy -o {path} --sigma 0")
        files = sorted(filter(Path.is_file, [path, *path.rglob("*")]))
        contents.append(b"".join(file.read_bytes() for file in files))
    assert contents[0] == contents[1]
    assert f"Denoised with sosboost {__version__}".encode() in contents[0]


@pytest.mark.parametrize("vendors_block", [b"", b"[System]\r\nPixelWidth=1.2e-9\r\n"])
@pytest.mark.parametrize(
    "dialect",
    [{}, {"bigtiff": True}, {"byteorder": ">", "imagej": True, "metadata": {"axes": "ZYX"}}],
)
@pytest.mark.parametrize(
    ("software", "expected"),
    [
        (False, {305: HISTORY}),
        ("Scope 2", {305: f"Scope 2; {HISTORY}"}),
        ("ISS Vista", {305: "ISS Vista", 37395: HISTORY}),
    ],
)
def test_tiff(software, expected, dialect, vendors_block, noise, rewrite, load):
    pixels = noise(2, 6, 5)
    data, notes = rewrite(
        tiff(pixels, software=software, **dialect) + vendors_block, history=HISTORY
    )
    assert {code: load(data).tag_v2[code] for code in expected} == expected
    np.testing.assert_array_equal(tifffile.imread(BytesIO(data)), pixels[:, ::-1])
    np.testing.assert_array_equal(read(data).stacks[0][..., 0], pixels[:, ::-1])
    assert data.endswith(vendors_block) and notes == []


def test_each_page_that_names_its_software_gets_the_record(noise, save, rewrite):
    data, _ = rewrite(save("TIFF", *noise(2, 6, 5), software="Scanner"), history=HISTORY)
    pages = tifffile.TiffFile(BytesIO(data)).pages
    assert [page.software for page in pages] == [f"Scanner; {HISTORY}"] * 2


def test_a_stack_under_one_directory_is_still_whole(noise, rewrite):
    source = tiff(pixels := noise(5, 6, 7), truncate=True, software=False) + b"a vendor's note"
    data, _ = rewrite(source)
    np.testing.assert_array_equal(tifffile.imread(BytesIO(data)), pixels[:, ::-1])
    np.testing.assert_array_equal(read(data).stacks[0][..., 0], pixels[:, ::-1])


def test_ome_xml_gets_a_comment_on_its_image_for_each_run(noise, rewrite):
    data = tiff(noise(2, 6, 5), ome=True, metadata={"axes": "ZYX"})
    for history in (HISTORY, "Again, with \N{GREEK SMALL LETTER TAU}\n= 1"):
        data, _ = rewrite(data, history=history)
    root = ElementTree.fromstring(Image.open(BytesIO(data)).tag_v2[270])
    comments = {one.get("ID"): one[0].text for one in root.find("{*}StructuredAnnotations")}
    references = root.findall("{*}Image/{*}AnnotationRef")
    assert [comments[one.get("ID")] for one in references] == [HISTORY, "Again, with ? = 1"]


@pytest.mark.parametrize(("kind", "order"), [("Nifti1", "<"), ("Nifti1", ">"), ("Nifti2", "<")])
@pytest.mark.parametrize(
    ("before", "after"),
    [(b"", b"Denoised with sosboost 9.9"), (b"TE=3", b"TE=3; Denoised with"), (b"x" * 80,) * 2],
)
def test_nifti(kind, order, before, after, noise, flipped, tmp_path):
    nibabel = pytest.importorskip("nibabel")
    header = getattr(nibabel, f"{kind}Header")(endianness=order)
    header["descrip"] = before
    header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"subject 7"))
    voxels = noise(7, 6, 5).astype("f4")
    getattr(nibabel, f"{kind}Image")(voxels, np.eye(4), header).to_filename(tmp_path / "a.nii")
    result = nibabel.load(flipped(tmp_path / "a.nii", history=HISTORY)[0])
    assert result.header["descrip"].item().startswith(after)
    assert [one.content for one in result.header.extensions] == [b"subject 7", HISTORY.encode()]
    np.testing.assert_array_equal(result.get_fdata(), voxels[:, ::-1])


def test_nifti_keeps_bytes_before_its_voxels_that_are_no_extension(noise, rewrite):
    nibabel = pytest.importorskip("nibabel")
    plain = nibabel.Nifti1Image(voxels := noise(7, 6, 5), np.eye(4)).to_bytes()
    head = plain[:108] + struct.pack("=f", 368) + plain[112:352]
    result = nibabel.Nifti1Image.from_bytes(rewrite(head + b"sixteen letters!" + plain[352:])[0])
    assert result.header.extensions[0].content == b"sixteen letters!"
    np.testing.assert_array_equal(result.get_fdata(), voxels[:, ::-1])


@pytest.mark.parametrize("used", [1, 9, 10])
def test_mrc(used, noise, flipped, tmp_path):
    mrcfile = pytest.importorskip("mrcfile")
    with mrcfile.new(tmp_path / "a.mrc", voxels := noise(2, 6, 5, dtype="i2")) as source:
        for number in range(1, used):
            source.add_label(str(number) * 80)
        labels = source.get_labels()
    path, notes = flipped(tmp_path / "a.mrc", history=HISTORY)
    assert mrcfile.validate(path)
    with mrcfile.open(path) as result:
        np.testing.assert_array_equal(result.data, voxels[:, ::-1])
        kept, added = (
            result.get_labels()[:used],
            " ".join(map(str.strip, result.get_labels()[used:])),
        )
        extended = " ".join(result.extended_header.tobytes().decode().split())
    assert kept == labels and HISTORY.startswith(added) and bool(added) == (used < 10)
    assert (added if used == 1 else extended) == HISTORY and len(notes) == (used > 1)


@pytest.mark.filterwarnings("ignore:Consolidated metadata is currently not part")
@pytest.mark.parametrize("version", [2, 3])
def test_ome_zarr_adds_to_its_history_and_to_the_consolidated_copy(version, noise, tmp_path):
    zarr = pytest.importorskip("zarr")
    ome = {"multiscales": [{"axes": [{"name": "y"}, {"name": "x"}], "datasets": [{"path": "0"}]}]}
    attributes = ome if version == 2 else {"ome": ome}
    root = zarr.open_group(tmp_path / "a", mode="w", zarr_format=version)
    root.attrs.put({"bioformats2raw.layout": 3, "sosboost_history": ["Before"]})
    root.create_group("0", attributes=attributes).create_array("0", data=noise(6, 5))
    zarr.consolidate_metadata(tmp_path / "a")
    picture = read(tmp_path / "a")
    write(picture, picture.stacks, tmp_path / "b", "zarr", history=HISTORY)
    result = zarr.open_group(tmp_path / "b", mode="r", use_consolidated=True)
    assert result.attrs["sosboost_history"] == ["Before", HISTORY]
    assert result["0"].attrs.asdict() == attributes | {"sosboost_history": [HISTORY]}
