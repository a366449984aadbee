"""NIfTI and MRC."""

import struct
from pathlib import Path

import numpy as np
import pytest

from sosboost.io.files import read

nibabel = pytest.importorskip("nibabel")
mrcfile = pytest.importorskip("mrcfile")
# mrcfile, with which these tests write and check files, uses what NumPy 2.5 has deprecated.
pytestmark = pytest.mark.filterwarnings("ignore:Setting the dtype on a NumPy array")

AFFINE = np.array([[0, 2, 0, -9], [1.5, 0, 0, 4], [0, 0, 3, 7], [0, 0, 0, 1]])


@pytest.mark.parametrize("kind", ["Nifti1Image", "Nifti2Image"])
@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
def test_nifti_keeps_its_affine_scaling_and_extensions(kind, name, noise, flipped, tmp_path):
    stored = noise(7, 6, 5, 2, dtype="i2")
    image = getattr(nibabel, kind)(stored, AFFINE)
    image.header.set_slope_inter(0.5, -10)
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"subject 7"))
    image.to_filename(tmp_path / name)
    assert read(tmp_path / name).stacks[0][6, 2, 3, 0] == stored[3, 2, 1, 1] * 0.5 - 10
    result = nibabel.load(flipped(tmp_path / name)[0])
    np.testing.assert_array_equal(result.get_fdata(), stored[:, ::-1] * 0.5 - 10)
    np.testing.assert_array_equal(result.affine, AFFINE)
    assert result.get_data_dtype() == "i2"
    assert result.header.extensions[0].get_content() == b"subject 7"


def test_scaled_nifti_to_floats(cli, noise):
    image = nibabel.Nifti1Image(stored := noise(7, 6, 5), AFFINE)
    image.header.set_slope_inter(0.5, -10)
    image.to_filename("a.nii")
    cli("denoise a.nii -o b.nii.gz --sigma 0 --dtype float32")
    result = nibabel.load("b.nii.gz")
    assert result.get_data_dtype() == "f4"
    np.testing.assert_array_equal(result.get_fdata(), stored * 0.5 - 10)


@pytest.mark.parametrize("dtype", ["i1", "i2", "u2", ">f4"])
def test_mrc_keeps_its_header_with_new_statistics(dtype, noise, cli):
    with mrcfile.new("a.mrc", noise(3, 16, 16, dtype=np.dtype(dtype).name).astype(dtype)) as mrc:
        mrc.voxel_size, mrc.header.origin = (1.5, 1.5, 4), (1, 2, 3)
        mrc.set_extended_header(np.arange(80, dtype="u1"))
        mrc.header.exttyp = b"CCP4"
    cli("denoise a.mrc -o b.mrc --sigma 30% -d nlm --preset fast")
    assert mrcfile.validate("b.mrc")
    with mrcfile.open("a.mrc") as before, mrcfile.open("b.mrc") as after:
        assert after.data.dtype == before.data.dtype and after.data.std() < 0.9 * before.data.std()
        assert (after.voxel_size.item(), after.header.origin.item()) == ((1.5, 1.5, 4), (1, 2, 3))
        assert after.extended_header.tobytes() == bytes(range(80))


def test_other_formats_become_volumes(cli, noise):
    np.save("a.npy", volume := noise(2, 6, 5, dtype="u2"))
    cli("denoise a.npy -o b.mrc --sigma 0")
    cli("denoise b.mrc -o c.nii --sigma 0")
    assert mrcfile.validate("b.mrc")
    np.testing.assert_array_equal(mrcfile.read("b.mrc"), volume)
    np.testing.assert_array_equal(nibabel.load("c.nii").get_fdata().T, volume)


def test_guards(noise, tmp_path, check_guards):
    nibabel.Nifti1Image(noise(20, 20, 20), AFFINE).to_filename(tmp_path / "a.nii.gz")
    mrcfile.write(tmp_path / "a.mrc", noise(20, 20, 20, dtype="i2"))
    check_guards(tmp_path / "a.nii.gz", 8000)
    check_guards(tmp_path / "a.mrc", 8000)


@pytest.mark.parametrize(
    ("intent", "name", "content"),
    [
        ("label", "b.nii.gz", "a label map"),
        ("none", "sub-01_desc-brain_mask.nii", "a label map"),
        ("displacement vector", "b.nii", "displacement vector"),
    ],
)
def test_nifti_data_is_skipped_or_refused(intent, name, content, cli, noise):
    Path("in").mkdir()
    image = nibabel.Nifti1Image(noise(7, 6, 5), AFFINE)
    image.to_filename("in/a.nii")
    image.header.set_intent(intent)
    image.to_filename(f"in/{name}")
    cli("denoise in -o out --sigma 0")
    assert [path.name for path in Path("out").glob("*.nii*")] == ["a.nii"]
    assert content in cli(f"denoise in/{name} -o c.nii", code=1).stderr


@pytest.mark.parametrize("shape", [(7, 1, 5), (1, 7, 5), (7, 1, 5, 2)])
def test_one_upright_slice_is_one_picture(shape, noise, flipped, tmp_path):
    nibabel.Nifti1Image(voxels := noise(*shape), AFFINE).to_filename(tmp_path / "a.nii")
    assert read(tmp_path / "a.nii").stacks[0].shape[1:] == (5, 7, 1)
    result = nibabel.load(flipped(tmp_path / "a.nii")[0]).get_fdata()
    np.testing.assert_array_equal(result, voxels[:, :, ::-1])


def test_sidecars_are_named(noise, flipped, tmp_path):
    nibabel.Nifti1Image(noise(7, 6, 5), AFFINE).to_filename(tmp_path / "dwi.nii.gz")
    for name in ("dwi.json", "dwi.bvec", "other.bval"):
        (tmp_path / name).write_text("0")
    notes = flipped(tmp_path / "dwi.nii.gz")[1]
    assert notes == ["not copied, though they describe it: dwi.json, dwi.bvec"]


def write_mrc(name, pixels, mode, end=b"MAP DA"):
    """With a header that states the range, and `end` where the stamp is today."""
    head = struct.pack(
        "<4i48x3i2f", *pixels.shape[::-1], 1, mode, 1, 2, 3, pixels.min(), pixels.max()
    )
    Path(name).write_bytes((head.ljust(208, b"\0") + end).ljust(1024, b"\0") + pixels.tobytes())


def test_mrc_bytes_are_unsigned_if_the_header_shows_it(cli):
    write_mrc("a.mrc", np.random.default_rng(0).normal(128, 10, (24, 24)).astype("u1"), 0)
    cli("denoise a.mrc -o b.mrc --sigma 10 -d nlm --preset fast")
    result = np.fromfile("b.mrc", "u1", offset=1024)
    assert 110 < result.min() <= result.max() < 145
    assert np.fromfile("b.mrc", "<f4", 2, offset=76).tolist() == [result.min(), result.max()]


def test_an_old_mrc_header_is_read_and_keeps_its_origin(cli, noise):
    Path("in").mkdir()
    write_mrc("in/a.st", pixels := noise(6, 5, dtype="i2"), 1, struct.pack("<3f", 30, 10, 20))
    cli("denoise in -o out --sigma 0")
    assert np.fromfile("out/a.st", "<f4", 3, offset=208).tolist() == [30, 10, 20]
    np.testing.assert_array_equal(np.fromfile("out/a.st", "<i2", offset=1024), pixels.ravel())


def test_4_bit_mrc_is_named(cli, noise):
    write_mrc("a.mrc", noise(6, 6), 101)
    error = cli("denoise a.mrc -o b.mrc", code=1).stderr
    assert "4-bit MRC is not supported: convert it" in error and "damaged" not in error


def test_a_later_version_of_mrc_is_refused(cli, noise):
    with mrcfile.new("a.mrc", noise(6, 5, dtype="i2")) as mrc:
        mrc.header.nversion = 20310
    assert "version 20310 of MRC is not supported" in cli("denoise a.mrc -o b.mrc", code=1).stderr
