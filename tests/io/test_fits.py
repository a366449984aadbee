import gzip
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from sosboost.io.files import read

fits = pytest.importorskip("astropy.io.fits")

# The reader has a standing filter against astropy's warnings, which pytest resets for each test.
DAMAGED_ON_PURPOSE = pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")


def verified(path, **options):
    with fits.open(path, disable_image_compression=True) as stored:
        assert [(hdu.verify_checksum(), hdu.verify_datasum()) for hdu in stored] == [(1, 1)] * len(
            stored
        )
    with fits.open(path, memmap=False, **options) as hdus:
        hdus.verify("exception")
        return [(hdu.header.copy(), hdu.data) for hdu in hdus]


@pytest.mark.parametrize("dtype", ["u1", "i1", "i2", "u2", "u4", "i8", "f4", "f8"])
def test_types(dtype, noise, flipped, tmp_path):
    cube = noise(2, 3, 6, 5, dtype=dtype)
    fits.writeto(tmp_path / "a.fits", cube)
    np.testing.assert_array_equal(read(tmp_path / "a.fits").stacks[0].reshape(cube.shape), cube)
    ((_, result),) = verified(flipped(tmp_path / "a.fits")[0])
    np.testing.assert_array_equal(result, cube[..., ::-1, :])


@pytest.mark.parametrize("name", ["a.fits", "a.fits.gz"])
def test_headers_and_other_hdus_are_kept(name, noise, flipped, tmp_path):
    image, flags = noise(6, 5, dtype="u2"), noise(6, 5, dtype="i2")
    hdus = [
        fits.PrimaryHDU(header=fits.Header({"OBJECT": "M13"})),
        fits.ImageHDU(image, fits.Header({"BAYERPAT": "RGGB", "CRVAL1": 250.4226}), name="SCI"),
        fits.ImageHDU(flags, name="DQ"),
        fits.BinTableHDU(np.array([(1, 2.5)], [("id", "i4"), ("flux", "f8")])),
        fits.ImageHDU(image.T),
    ]
    fits.HDUList(hdus).writeto(tmp_path / name, checksum=True)
    path, notes = flipped(tmp_path / name, history="Denoised in a test")
    primary, science, quality, table, last = verified(path)
    assert (primary[0]["OBJECT"], science[0]["BAYERPAT"]) == ("M13", "RGGB")
    assert science[0]["CRVAL1"] == 250.4226 and "Denoised in a test" in science[0]["HISTORY"]
    np.testing.assert_equal([science[1], last[1], quality[1]], [image[::-1], image.T[::-1], flags])
    assert table[1]["flux"] == [2.5]
    assert notes == ["not denoised, as they are data: DQ"]
    assert (path.read_bytes()[:2] == b"\x1f\x8b") == name.endswith(".gz")


@pytest.mark.parametrize("dtype", ["i2", "u2", "f4"])
def test_tile_compression(dtype, noise, flipped, tmp_path):
    hdu = fits.CompImageHDU(noise(16, 16, dtype=dtype), name="SCI", tile_shape=(8, 8))
    hdu.writeto(tmp_path / "a.fits")
    path, _ = flipped(tmp_path / "a.fits")
    header, result = verified(path)[1]
    np.testing.assert_array_equal(result, fits.getdata(tmp_path / "a.fits")[::-1])
    stored = fits.getheader(path, 1, disable_image_compression=True)
    assert (stored["ZCMPTYPE"], stored["ZTILE1"]) == ("GZIP_2" if dtype == "f4" else "RICE_1", 8)
    assert header["EXTNAME"] == "SCI" and "HISTORY" in header


@pytest.mark.parametrize(("scale", "zero"), [(1, 0), (1, 32768), (0.25, 100)])
@pytest.mark.parametrize("dtype", ["", "--dtype float32"])
def test_scaling_and_blank(scale, zero, dtype, cli):
    stored = np.random.default_rng(0).normal(400, 8, (24, 24)).round().astype("i2")
    stored[4:9, 5:12] = -32768
    hdu = fits.PrimaryHDU(stored)
    hdu.header.update(BSCALE=scale, BZERO=zero, BLANK=-32768)
    hdu.writeto("a.fits")
    cli(f"denoise a.fits -o b.fits --sigma {8 * scale} -d nlm --preset fast {dtype}")
    ((header, result),) = verified("b.fits", do_not_scale_image_data=True)
    blank = np.isnan(result) if dtype else result == header["BLANK"]
    np.testing.assert_array_equal(blank, stored == -32768)
    values = result[~blank].astype(float) * header.get("BSCALE", 1) + header.get("BZERO", 0)
    assert header["BITPIX"] == (-32 if dtype else 16)
    assert np.abs(values - (400 * scale + zero)).max() < 12 * scale


def test_another_format_becomes_fits(cli, noise):
    np.save("a.npy", cube := noise(2, 6, 5, dtype="u2"))
    cli("denoise a.npy -o b.fits --sigma 0")
    cli("denoise a.npy -o c.fits --sigma 0")
    np.testing.assert_array_equal(verified("b.fits")[0][1], cube)
    assert Path("b.fits").read_bytes() == Path("c.fits").read_bytes()


@DAMAGED_ON_PURPOSE
def test_guards(noise, tmp_path, check_guards):
    fits.writeto(tmp_path / "a.fits", noise(90, 90))
    check_guards(tmp_path / "a.fits", 8100)


def test_a_table_in_a_folder_is_no_failure(cli, noise):
    Path("in").mkdir()
    fits.writeto("in/a.fits", noise(6, 5))
    fits.BinTableHDU(np.zeros(2, [("id", "i4")])).writeto("in/catalogue.fits")
    cli("denoise in -o out --sigma 0")
    assert [path.name for path in Path("out").glob("*.fits")] == ["a.fits"]
    assert "holds no image" in cli("denoise in/catalogue.fits -o b.fits", code=1).stderr


@pytest.mark.parametrize(
    ("pictures", "data"),
    [
        (["SCI"], ["PIXELDQ", "GROUPDQ", "INVVAR", "NOISE", "ERRS", "WMAP", "OTHER"]),
        (["N1", "S12"], ["PIXELDQ", "VAR_POISSON"]),
        (["CHIP1.SCI", "CHIP2.SCI"], ["CHIP1.ERR"]),
    ],
)
def test_only_pictures_change(pictures, data, noise, flipped, tmp_path):
    plane = noise(6, 5, dtype="i2")
    hdus = [fits.ImageHDU(plane, name=name) for name in pictures + data]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(tmp_path / "a.fits")
    path, notes = flipped(tmp_path / "a.fits")
    expected = [plane[::-1]] * len(pictures) + [plane] * len(data)
    np.testing.assert_equal([values for _, values in verified(path)[1:]], expected)
    assert notes == [f"not denoised, as they are data: {', '.join(data)}"]


def test_a_file_of_weights_is_not_smoothed(cli, noise):
    fits.ImageHDU(noise(6, 5), name="WHT").writeto("a.fits")
    assert "only data (WHT)" in cli("denoise a.fits -o b.fits", code=1).stderr


@DAMAGED_ON_PURPOSE
@pytest.mark.parametrize(("byte", "value"), [(b"\t", "M nchen"), (b"\xfc", "M?nchen")])
def test_a_forbidden_character_is_replaced_with_a_note(byte, value, noise, flipped, tmp_path):
    fits.writeto(path := tmp_path / "a.fits", noise(6, 5), fits.Header({"OBSERVAT": "M_nchen"}))
    path.write_bytes(path.read_bytes().replace(b"M_n", b"M" + byte + b"n"))
    path, notes = flipped(path)
    assert verified(path)[0][0]["OBSERVAT"] == value
    assert notes == ["characters that FITS forbids were replaced in OBSERVAT"]


def test_uncompressed_tiles_become_ones_that_cfitsio_reads(noise, flipped, tmp_path):
    image = noise(16, 16, dtype="i2")
    fits.CompImageHDU(image, compression_type="NOCOMPRESS").writeto(tmp_path / "a.fits")
    path, notes = flipped(tmp_path / "a.fits")
    header, table = verified(path, disable_image_compression=True)[1]
    shuffled = np.frombuffer(gzip.decompress(table["COMPRESSED_DATA"][0].tobytes()), "u1")
    np.testing.assert_array_equal(shuffled.reshape(2, -1).T.copy().view(">i2")[:, 0], image[-1])
    assert (header["ZCMPTYPE"], notes) == ("GZIP_2", ["NOCOMPRESS was replaced by lossless GZIP_2"])


@pytest.mark.parametrize("key", ["CTYPE3", "COLORSPC"])
@pytest.mark.parametrize("kind", ["ImageHDU", "CompImageHDU"])
def test_planes_that_are_marked_as_rgb_are_one_picture(key, kind, noise, flipped, tmp_path):
    planes = noise(3, 6, 5)
    image = getattr(fits, kind)(planes, fits.Header({key: "RGB"}), name="SCI")
    fits.HDUList([fits.PrimaryHDU(), image]).writeto(path := tmp_path / "a.fits")
    with Image.open(flipped(path, "b.png")[0]) as result:
        np.testing.assert_array_equal(result, np.dstack(planes)[::-1])
    np.testing.assert_array_equal(verified(flipped(path)[0])[1][1], planes[:, ::-1])


def test_three_planes_without_that_mark_draw_a_note(noise, flipped, tmp_path):
    fits.writeto(path := tmp_path / "a.fits", noise(3, 6, 5))
    assert "its three planes were taken for gray frames" in flipped(path, "b.png")[1][0]
