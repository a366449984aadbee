from pathlib import Path

import imagecodecs
import numpy as np
import pytest

from sosboost.io.files import read

pydicom = pytest.importorskip("pydicom")
uid = pydicom.uid


def instance(pixels, number=1, photometric="MONOCHROME2", bits=None):
    dataset = pydicom.Dataset()
    dataset.set_pixel_data(pixels, photometric, bits or pixels.itemsize * 8)
    dataset.SOPClassUID, dataset.SOPInstanceUID = uid.CTImageStorage, f"1.2.3.{number}"
    dataset.StudyInstanceUID, dataset.SeriesInstanceUID = "1.2.1", "1.2.2"
    dataset.ImageType, dataset.PatientName = ["ORIGINAL", "PRIMARY", "AXIAL"], "Doe^Jo"
    dataset.RescaleIntercept = -1024
    return dataset


def saved(dataset, path):
    Path(path).parent.mkdir(exist_ok=True)
    dataset.save_as(path, enforce_file_format=True)
    return Path(path)


def test_a_series_becomes_one_new_derived_series(cli, noise):
    for number in (1, 2):
        saved(instance(noise(16, 16, dtype="i2") // 64, number), f"in/IM{number}")
    for output, sigma in (("a", 100), ("b", 100), ("c", 200)):
        cli(f"denoise in -o {output} --sigma {sigma} -d nlm --preset fast")
    first, second, other = map(pydicom.dcmread, ("a/IM1", "a/IM2", "c/IM1"))
    assert Path("a/IM1").read_bytes() == Path("b/IM1").read_bytes()
    assert first.SeriesInstanceUID == second.SeriesInstanceUID
    assert len({first.SeriesInstanceUID, other.SeriesInstanceUID, "1.2.2"}) == 3
    assert len({one.SOPInstanceUID for one in (first, second, other)} | {"1.2.3.1"}) == 4
    assert first.file_meta.MediaStorageSOPInstanceUID == first.SOPInstanceUID
    assert first.SourceImageSequence[0].ReferencedSOPInstanceUID == "1.2.3.1"
    assert list(first.ImageType) == ["DERIVED", "PRIMARY", "AXIAL"]
    kept = first.StudyInstanceUID, first.PatientName, first.RescaleIntercept
    assert kept == ("1.2.1", "Doe^Jo", -1024)


@pytest.mark.parametrize(
    ("syntax", "encode"),
    [
        (uid.JPEGLSLossless, imagecodecs.jpegls_encode),
        (
            uid.JPEGLosslessSV1,
            lambda a: imagecodecs.jpeg8_encode(a, lossless=True, bitspersample=12),
        ),
        (uid.JPEG2000Lossless, lambda a: imagecodecs.jpeg2k_encode(a, codecformat="j2k")),
        (uid.RLELossless, None),
    ],
)
def test_compressed_frames(syntax, encode, noise, flipped, tmp_path):
    frames = noise(3, 16, 17, dtype="u2") >> 4
    dataset = instance(frames, bits=12)
    if encode:
        dataset.PixelData = pydicom.encaps.encapsulate([bytes(encode(one)) for one in frames])
        dataset.file_meta.TransferSyntaxUID = syntax
    else:
        dataset.compress(syntax)
    result = pydicom.dcmread(flipped(saved(dataset, tmp_path / "a.dcm"))[0])
    assert result.file_meta.TransferSyntaxUID == uid.ExplicitVRLittleEndian
    np.testing.assert_array_equal(result.pixel_array, frames[:, ::-1])


def test_colour(photo, flipped, tmp_path):
    source = saved(instance(photo[:5, :5], photometric="YBR_FULL"), tmp_path / "a.dcm")
    result = pydicom.dcmread(flipped(source)[0])
    np.testing.assert_array_equal(result.pixel_array, pydicom.dcmread(source).pixel_array[::-1])


def test_padding_stays(cli):
    pixels = np.random.default_rng(0).normal(1000, 10, (24, 24)).astype("i2")
    pixels[:6] = -2000
    dataset = instance(pixels)
    dataset.add_new("PixelPaddingValue", "SS", -2000)
    cli(f"denoise {saved(dataset, 'a.dcm')} -o b.dcm --sigma 10 -d nlm --preset fast")
    result = pydicom.dcmread("b.dcm").pixel_array
    assert (result[:6] == -2000).all() and np.abs(result[6:] - 1000).max() < 15


def test_only_dicom_becomes_dicom(cli, noise):
    np.save("a.npy", noise(6, 5))
    assert "only from DICOM" in cli("denoise a.npy -o b.dcm --sigma 0", code=1).stderr


def test_guards(noise, tmp_path, check_guards):
    check_guards(saved(instance(noise(2, 40, 40)), tmp_path / "a.dcm"), 3200)


def test_an_overlay_in_unused_bits_is_kept(noise, flipped, tmp_path):
    pixels, overlay = noise(9, 7, dtype="u2") >> 4, noise(9, 7, dtype="u2") & 1
    dataset = instance(pixels, bits=12)
    dataset.PixelData = (pixels | overlay << 12).tobytes()
    for element, value in {0x10: 9, 0x11: 7, 0x100: 16, 0x102: 12}.items():
        dataset.add_new((0x6002, element), "US", value)
    result = pydicom.dcmread(flipped(saved(dataset, tmp_path / "a.dcm"))[0])
    np.testing.assert_equal(
        [result.pixel_array, result.overlay_array(0x6002)], [pixels[::-1], overlay]
    )


def test_float_padding_stays(cli):
    pixels = np.random.default_rng(0).normal(-0.9, 0.1, (24, 24)).astype("f4")
    pixels[:6] = -1
    dataset = instance(np.zeros((24, 24), "u2"))
    for keyword in ("PixelData", "BitsStored", "HighBit", "PixelRepresentation"):
        del dataset[keyword]
    dataset.SOPClassUID, dataset.BitsAllocated = uid.ParametricMapStorage, 32
    dataset.FloatPixelData, dataset.FloatPixelPaddingValue = pixels.tobytes(), -1.0
    cli(f"denoise {saved(dataset, 'a.dcm')} -o b.dcm --sigma 0.1 -d nlm --preset fast")
    result = pydicom.dcmread("b.dcm").pixel_array
    assert (result[:6] == -1).all() and result[6:].std() < 0.05


def test_the_new_source_follows_the_old_ones(noise, flipped, tmp_path):
    dataset = instance(noise(6, 5))
    dataset.SourceImageSequence = [pydicom.Dataset()]
    dataset.SourceImageSequence[0].ReferencedSOPInstanceUID = "1.2.3.4"
    sources = pydicom.dcmread(flipped(saved(dataset, tmp_path / "a.dcm"))[0]).SourceImageSequence
    assert [one.ReferencedSOPInstanceUID for one in sources] == ["1.2.3.4", "1.2.3.1"]


@pytest.mark.parametrize(
    ("kind", "modality", "content"),
    [
        (uid.RTDoseStorage, "RTDOSE", "radiation doses"),
        ("1.2.840.10008.5.1.4.1.1.66.7", "SEG", "a segmentation"),
        (uid.MRSpectroscopyStorage, "MR", "MR Spectroscopy"),
        (uid.OphthalmicThicknessMapStorage, "OPM", "Thickness Map"),
    ],
)
def test_data_with_rows_and_columns_is_skipped(kind, modality, content, cli, noise):
    saved(dataset := instance(noise(6, 5)), "in/a.dcm")
    dataset.SOPClassUID, dataset.Modality = kind, modality
    saved(dataset, "in/b.dcm")
    assert content in cli("denoise in -o out --sigma 0").stderr
    assert [path.name for path in Path("out").glob("*.dcm")] == ["a.dcm"]
    error = cli("denoise in/b.dcm -o c.dcm", code=1).stderr
    assert content in error and "damaged" not in error


def test_frames_with_slopes_of_their_own_are_read_in_one_scale(noise, flipped, tmp_path):
    stored, slopes = noise(3, 6, 5, dtype="i2"), [0.5, 2, 0.3]
    dataset = instance(stored)
    dataset.PerFrameFunctionalGroupsSequence = [pydicom.Dataset() for _ in slopes]
    for group, slope in zip(dataset.PerFrameFunctionalGroupsSequence, slopes, strict=True):
        group.PixelValueTransformationSequence = [pydicom.Dataset()]
        group.PixelValueTransformationSequence[0].RescaleSlope = slope
    path = saved(dataset, tmp_path / "a.dcm")
    np.testing.assert_allclose(read(path).stacks[0][..., 0].T * 2, stored.T * slopes)
    np.testing.assert_array_equal(pydicom.dcmread(flipped(path)[0]).pixel_array, stored[:, ::-1])


def test_video_is_not_called_damaged(cli, noise):
    dataset = instance(noise(6, 5))
    dataset.PixelData = pydicom.encaps.encapsulate([b"video!"])
    dataset.file_meta.TransferSyntaxUID = uid.MPEG4HP41
    error = cli(f"denoise {saved(dataset, 'a.dcm')} -o b.dcm", code=1).stderr
    assert "MPEG-4" in error and "export it" in error and "damaged" not in error


def test_a_sequence_is_joined_after_its_slopes_and_is_a_series_of_its_own(cli):
    activity = np.random.default_rng(0).normal(1000, 50, (4, 16, 16)).round()  # exact under each
    for folder, slopes in (("each", [1 / 16, 1 / 8, 1 / 16, 1 / 4]), ("one", [1 / 4] * 4)):
        for number, (values, slope) in enumerate(zip(activity, slopes, strict=True)):
            dataset = instance(np.rint(values / slope).astype("i2"), number)
            dataset.InstanceNumber, dataset.RescaleSlope = number, slope
            saved(dataset, f"{folder}/{number}.dcm")
    runs = {"a": "each --sequence", "b": "one --sequence", "c": "each"}
    for output, words in runs.items():
        cli(f"denoise {words} -o {output} --sigma 200 --preset fast")
    files = {output: [pydicom.dcmread(f"{output}/{n}.dcm") for n in range(4)] for output in runs}
    a, b, _ = (
        [one.pixel_array * float(one.RescaleSlope) for one in each] for each in files.values()
    )
    assert np.abs(np.subtract(a, b)).max() < 1 and np.std(a) < 15
    series = [{one.SeriesInstanceUID for one in files[output]} for output in "ac"]
    assert len(series[0]) == len(series[1]) == 1 and series[0] != series[1]
