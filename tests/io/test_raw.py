import json
import struct
from io import BytesIO
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import tifffile
from PIL import Image

from sosboost.compute import windows
from sosboost.engine.results.sheet import GAP, LINE
from sosboost.io.formats import ifd
from sosboost.io.picture import Metadata

rawpy = pytest.importorskip("rawpy")
shot_in = pytest.importorskip("sosboost.io.formats.raw.exif").shot_in


def fractions(values):
    return [part for value in np.ravel(values) for part in (round(value * 10000), 10000)]


FROM_XYZ = np.array([[0.7, -0.12, -0.09], [-0.38, 1.16, 0.25], [-0.04, 0.15, 0.6]])
NEUTRAL = np.array([0.5, 1, 0.65])
MATRIX, BALANCE = (50721, "2i", 9, fractions(FROM_XYZ)), (50728, "2I", 3, fractions(NEUTRAL))
BAYER = (33421, "H", 2, (2, 2)), (33422, "B", 4, (0, 1, 1, 2))
X_TRANS = "110112 112110 201021 112110 110112 021201"


@pytest.fixture
def dng(cli, photo):
    """A gray card at 18%, lying on its side, with a preview in front of the sensor's data."""
    Path("in").mkdir()
    mosaic = np.tile(np.array([[0.5, 1], [1, 0.8]]) * 0.18 * 10000 + 500, (24, 32)).astype("u2")
    camera = [(50706, "B", 4, (1, 4, 0, 0)), (271, "s", 0, "Maker"), (272, "s", 0, "One")]
    camera += [(274, "H", 1, 6), (50728, "2I", 3, (1, 2, 1, 1, 4, 5))]
    sensor = [(33421, "H", 2, (2, 2)), (33422, "B", 4, (0, 1, 1, 2))]
    sensor += [(50714, "H", 1, 500), (50717, "H", 1, 10500)]
    with tifffile.TiffWriter("in/a.dng") as tiff:
        tiff.write(photo, subfiletype=1, subifds=1, extratags=camera, metadata=None)
        tiff.write(mosaic, photometric="cfa", extratags=sensor, metadata=None)
    return Path("in/a.dng")


def test_raw_is_developed_to_upright_16_bit_srgb(dng, cli, check_guards):
    assert "developed" in cli("denoise in -o out --sigma 0").stderr
    with tifffile.TiffFile("out/a.tif") as tiff:
        pixels, tags = tiff.asarray(), tiff.pages[0].tags
        assert (tags["Model"].value, "Orientation" in tags) == ("One", False)
    assert (pixels.shape, pixels.dtype) == ((64, 48, 3), "u2")
    assert pixels[32, 24] / 65535 == pytest.approx([0.461] * 3, abs=0.01)  # sRGB's value for 18%
    check_guards(dng, 48 * 64)


def test_a_raw_file_gives_way_to_its_jpeg(dng, cli, photo):
    Image.fromarray(photo).save("in/a.jpg")
    cli("denoise in -o out --sigma 0 --format jpeg")
    with Image.open("out/a.jpg") as own, Image.open("out/a.dng.jpg") as developed:
        assert (own.size, developed.size) == ((32, 24), (48, 64))
        assert developed.getpixel((24, 32)) == pytest.approx((118,) * 3, abs=3)


def test_a_raw_file_is_known_under_any_name(dng, cli):
    dng.rename("b.tif")
    cli("denoise b.tif -o c.npy --sigma 0")
    assert np.load("c.npy").shape == (64, 48, 3)


def write_raw(values, *tags, compression=None):
    """A mosaic, or LinearRaw if the values have samples. By default they run from 500 to 10500."""
    own = [(50706, "B", 4, (1, 4, 0, 0)), (271, "s", 0, "Maker"), (272, "s", 0, "One")]
    own += [(50714, "H", 1, 500), (50717, "H", 1, 10500)]
    if values.ndim == 2:
        own += BAYER
    if all(tag[0] != 50729 for tag in tags):
        own.append((50728, "2I", 3, (1, 1) * 3))
    tifffile.imwrite(
        "a.dng",
        values.squeeze(),
        photometric="cfa" if values.ndim == 2 else "minisblack",
        planarconfig="contig" if values.shape[2:] == (3,) else None,
        extratags=list({tag[0]: tag for tag in (*own, *tags)}.values()),
        metadata=None,
        compression=compression,
    )
    if values.ndim == 3:  # tifffile writes LinearRaw only with three samples.
        with tifffile.TiffFile("a.dng", mode="r+") as tiff:
            tiff.pages[0].tags[262].overwrite(34892)


def write_dng(light, *tags, **options):
    """A mosaic of this light, as a share of white."""
    write_raw(
        np.rint(np.broadcast_to(light, (48, 64)) * 10000 + 500).astype("u2"), *tags, **options
    )


def mosaic_of(colours):
    """What a Bayer sensor sees of (height, width, 3), or of one row that fills 48."""
    colours = colours if colours.ndim == 3 else np.broadcast_to(colours, (48, 64, 3))
    sites = np.tile([[0, 1], [1, 2]], (len(colours) // 2, colours.shape[1] // 2))
    return np.take_along_axis(colours, sites[..., None], 2)[..., 0]


@pytest.fixture
def developed(cli):
    """The developed picture from 0 to 255."""

    def run(light, *tags):
        write_dng(light, *tags)
        cli("denoise a.dng -o b.tif --sigma 0")
        return tifffile.imread("b.tif") / 257

    return run


def test_highlights_that_clip_below_the_white_level_are_white(developed):
    balance = (50728, "2I", 3, (1, 2, 1, 1, 7, 10))
    assert developed(np.where(np.arange(64) < 32, 0.1, 0.82), balance)[24, 50].min() > 254


def test_one_bright_pixel_does_not_change_the_exposure(developed):
    light = np.full((48, 64), 0.18)
    light[5, 5] = 0.8
    assert developed(light)[30, 40] == pytest.approx([118] * 3, abs=1)


def test_the_baseline_exposure_is_applied(developed):
    assert developed(0.045, (50730, "2i", 1, (2, 1)))[24, 32] == pytest.approx([118] * 3, abs=1)


def opcodes(code, *listed):
    data = b"".join(struct.pack(">4I", kind, 0x01030000, 0, len(one)) + one for kind, one in listed)
    return code, 7, 4 + len(data), len(listed).to_bytes(4) + data


def test_lens_shading_is_corrected_and_other_corrections_are_named(developed, cli):
    y, x = (np.arange(48)[:, None] + 0.5) / 48, (np.arange(64) + 0.5) / 64
    fields = (48, 64, 0, 1, 2, 2, 2, 2, 1, 1, 0, 0, 1, 1, 2, 1.5, 2.5)
    maps = [(9, struct.pack(">10I4dI4f", *corner, *fields)) for corner in np.ndindex(2, 2)]
    flat = developed(0.18 / (1 + x + y / 2), opcodes(51009, *maps), opcodes(51022, (1, bytes(68))))
    assert np.abs(flat - 118).max() < 1.5
    assert "its correction of distortion" in cli("denoise a.dng -o c.tif --sigma 0").stderr


@pytest.mark.parametrize("orientation", [1, 3, 6, 8])
def test_the_default_crop_is_applied(orientation, developed):
    light, turn = np.random.default_rng(0).uniform(0.1, 0.4, (48, 64)), (274, "H", 1, orientation)
    turns = {1: 0, 3: 2, 6: 3, 8: 1}[orientation]
    whole = np.rot90(developed(light, turn), -turns)
    cropped = developed(light, turn, (50719, "H", 2, (4, 2)), (50720, "H", 2, (56, 40)))
    np.testing.assert_array_equal(cropped, np.rot90(whole[2:42, 4:60], turns))


def test_xmp_and_the_caption_are_kept(developed):
    xmp = b'<x xmp:Rating="5" tiff:Orientation="6"/>'
    developed(0.18, (700, "B", len(xmp), xmp), (270, "s", 0, "A caption"), (274, "H", 1, 6))
    with Image.open("b.tif") as image:
        assert (image.tag_v2[270], image.tag_v2[700]) == ("A caption", xmp.replace(b"6", b"1"))


def test_jpeg_xl_compression_is_named(cli):
    write_dng(0.18, compression=52546)
    error = cli("denoise a.dng -o b.tif --sigma 0", code=1).stderr
    assert "JPEG XL compression is not supported: develop it" in error and "damaged" not in error


def test_a_crop_that_touches_an_edge_is_applied(developed):
    assert developed(0.18, (50719, "H", 2, (0, 16)), (50720, "H", 2, (64, 32))).shape == (32, 64, 3)


def test_a_lowered_exposure_darkens_gray_and_keeps_blown_highlights_white(developed):
    pixels = developed(np.where(np.arange(64) < 32, 0.36, 1), (50730, "2i", 1, (-1, 1)))
    assert pixels[24, 10] == pytest.approx([118] * 3, abs=1) and pixels[24, 50].min() > 254


def test_a_white_given_as_a_chromaticity_is_used(developed):
    white = np.array([0.4476, 0.4074, 0.145])  # Tungsten.
    neutral = FROM_XYZ @ white / (FROM_XYZ @ white)[1]
    light = mosaic_of(np.where(np.arange(64)[:, None] < 32, 0.18, (0.05, 0.1, 0.4)) * neutral)
    pixels = developed(light, MATRIX, (50729, "2I", 2, fractions(white[:2])))
    assert pixels[24, 10] == pytest.approx([118] * 3, abs=1)
    assert pixels[24, 50, 2] > pixels[24, 50, 0] + 100


def test_the_mosaic_its_blacks_and_its_gains_count_from_an_odd_corner(developed):
    gains, blacks = np.array([[2, 1.25], [1.25, 1]]), np.array([[500, 600], [700, 800]])
    stored = 0.18 * 0.97 / gains + (blacks - 500) / 10000  # White is 9700 above the highest black.
    fields = (47, 63, 0, 1, 2, 2, 1, 1, 1, 1, 0, 0, 1)
    maps = [(9, struct.pack(">10I4dIf", *at, *fields, gain)) for at, gain in np.ndenumerate(gains)]
    tags = (50829, "H", 4, (1, 1, 48, 64)), (50713, "H", 2, (2, 2)), (50714, "H", 4, [*blacks.flat])
    pixels = developed(np.roll(np.tile(stored, (24, 32)), 1, (0, 1)), *tags, opcodes(51009, *maps))
    assert pixels.shape == (47, 63, 3) and np.abs(pixels - 117.6).max() < 0.5


def test_marked_bad_pixels_are_filled_in(developed):
    light = np.full((48, 64), 0.18)
    light[0, 0] = light[20, 21] = light[20, 23] = -0.05
    assert np.abs(developed(light, opcodes(51008, (4, bytes(8)))) - 117.6).max() < 0.5


def srgb(light):
    return 255 * np.where(light > 0.0031308, 1.055 * light ** (1 / 2.4) - 0.055, 12.92 * light)


def by_libraw(path):
    with rawpy.imread(path) as raw:
        tone = {"gamma": (2.4, 12.92), "no_auto_bright": True, "adjust_maximum_thr": 0}
        return raw.postprocess(output_bps=16, use_camera_wb=True, **tone) / 257


def sensor_of(path):
    """The values of a DNG that sosboost wrote, its first tags and those of its sensor."""
    with tifffile.TiffFile(path) as tiff:
        pages = tiff.pages[0], tiff.pages[0].pages[0]
        return pages[1].asarray(), *({tag.name: tag.value for tag in page.tags} for page in pages)


def test_linear_raw_with_a_black_level(cli):
    write_raw(np.full((48, 64, 3), 5500, "u2"), (50714, "H", 3, [500] * 3))
    cli("denoise a.dng -o b.tif --sigma 0")
    cli("denoise a.dng -o b.dng --sigma 0")
    for pixels in tifffile.imread("b.tif") / 257, by_libraw("b.dng"):
        assert np.abs(pixels - srgb(0.5)).max() < 0.5


@pytest.mark.parametrize(("lamp", "dtype"), [(0, "uint16"), (1, "float16")])
def test_floats_keep_their_shadows(lamp, dtype, cli):
    ramp = np.linspace(0, 0.02, 64)
    values = np.tile(ramp / 256, (48, 1)).astype("f4")
    values[40:] += lamp
    write_raw(values, (50714, "H", 1, 0), (50717, "H", 1, 1), (50730, "2i", 1, (8, 1)))
    cli("denoise a.dng -o b.tif --sigma 0")
    assert tifffile.imread("b.tif")[10, 4:-4, 1] / 257 == pytest.approx(srgb(ramp[4:-4]), abs=0.5)
    cli("denoise a.dng -o b.dng --sigma 0")
    stored, first, sensor = sensor_of("b.dng")
    scale = 2 ** np.divide(*first["BaselineExposure"]) / sensor["WhiteLevel"][0]
    assert stored.dtype == dtype and by_libraw("b.dng").shape == (48, 64, 3)
    assert stored[10, 4:-4, 1] * scale == pytest.approx(ramp[4:-4], abs=1e-4)


def test_x_trans_has_its_colours_and_the_same_bytes_on_any_number_of_threads(cli):
    pattern = np.array([list(map(int, row)) for row in X_TRANS.split()])
    sites = np.tile(pattern, (6, 90))  # LibRaw cuts what is wider than 512 into tiles.
    light = np.random.default_rng(0).normal(np.array([0.1, 0.2, 0.4])[sites], 0.01)
    tags = (33421, "H", 2, (6, 6)), (33422, "B", 36, pattern.ravel().tolist())
    write_raw(np.rint(500 + 10000 * light).astype("u2"), *tags)
    for jobs in 1, 2:
        cli(f"denoise a.dng -o {jobs}.dng --sigma 0 -j {jobs}")
    assert Path("1.dng").read_bytes() == Path("2.dng").read_bytes()
    assert sensor_of("1.dng")[0].mean(axis=(0, 1)) / 65535 == pytest.approx([0.1, 0.2, 0.4], 0.01)


def test_a_lossy_dng_gets_its_curve_with_no_note_of_a_loss(cli):
    square = [(8, struct.pack(">9I3d", 0, 0, 48, 64, at, 1, 1, 1, 2, 0, 0, 1)) for at in range(3)]
    levels = (50714, "H", 1, 0), (50717, "H", 1, 255)
    write_raw(np.full((48, 64, 3), 108, "u1"), *levels, opcodes(51009, *square), compression=7)
    with tifffile.TiffFile("a.dng", mode="r+") as tiff:
        tiff.pages[0].tags[259].overwrite(34892)
    assert "correction" not in cli("denoise a.dng -o b.tif --sigma 0").stderr
    assert np.abs(tifffile.imread("b.tif") / 257 - srgb((108 / 255) ** 2)).max() < 0.5


def test_a_gray_sensor(cli):
    write_raw(np.full((48, 64, 1), 2300, "u2"))
    cli("denoise a.dng -o b.dng --sigma 0")
    cli("denoise b.dng -o c.tif --sigma 0")
    assert np.abs(sensor_of("b.dng")[0] / 65535 - 0.18).max() < 1e-4
    assert np.abs(tifffile.imread("c.tif") / 257 - srgb(0.18)).max() < 0.1


def test_a_dng_shows_as_its_original_does(cli):
    y, x = np.mgrid[:48, :64]
    colours = np.dstack([0.1 + x / 300, 0.2 + y / 200, np.full(x.shape, 0.15)])
    colours[:12, :16] = 1
    kept = [MATRIX, BALANCE, (274, "H", 1, 6), (50730, "2i", 1, (1, 4)), (700, "B", 4, b"<x/>")]
    kept += [(50719, "H", 2, (4, 2)), (50720, "H", 2, (56, 40)), (50740, "B", 5, b"mine\0")]
    warp = opcodes(51022, (1, bytes(68)))
    write_dng(mosaic_of(colours), *kept, warp, (51111, "B", 16, bytes(16)))
    assert cli("denoise a.dng -o out/ --format dng --sigma 0").stderr == ""
    stored, first, sensor = sensor_of("out/a.dng")
    assert np.median(np.abs(by_libraw("out/a.dng") - by_libraw("a.dng"))) < 0.2
    assert (stored.shape, stored.dtype) == ((48, 64, 3), "u2") and (stored[:10, :14] == 65535).all()
    assert (sensor["PhotometricInterpretation"], sensor["BlackLevel"]) == (34892, (0, 0, 0))
    with tifffile.TiffFile("a.dng") as tiff:
        for tag in (tiff.pages[0].tags[code] for code, *_ in [*kept, warp]):
            assert (first | sensor)[tag.name] == tag.value
    assert not {"NewRawImageDigest", "CFAPattern", "NoiseReductionApplied"} & {*first, *sensor}
    assert (first["OriginalRawFileName"], first["UniqueCameraModel"]) == ("a.dng", "Maker One")
    cli("denoise a.dng -o b.png --sigma 0 --dtype uint8")
    with rawpy.imread("out/a.dng") as raw, Image.open(BytesIO(raw.extract_thumb().data)) as preview:
        assert np.abs(np.rot90(preview, -1) * 1.0 - np.array(Image.open("b.png"))).mean() < 3


def test_a_correction_of_shading_gets_room_above_white(cli):
    doubling = struct.pack(">10I4dIf", 0, 0, 48, 64, 0, 1, 1, 1, 1, 1, 1, 1, 0, 0, 1, 2)
    write_dng(np.where(np.arange(64) < 32, 0.1, 0.7), opcodes(51009, (9, doubling)))
    cli("denoise a.dng -o b.dng --sigma 0")
    stored, first, sensor = sensor_of("b.dng")
    light = stored[24, [10, 50], 1] / 65535 * 2 ** np.divide(*first["BaselineExposure"])
    assert light == pytest.approx([0.2, 1.4], 0.01) and "OpcodeList2" not in sensor


def test_another_raw_file_gets_its_cameras_matrix_and_keeps_its_maker_note(cli):
    """A NEF is a TIFF with a mosaic, and LibRaw knows the rest by the camera's name."""
    light = mosaic_of(np.broadcast_to([0.1, 0.2, 0.15], (48, 64, 3)))
    exif = [ifd.Tag(37500, ifd.UNDEFINED, b"a private note"), ifd.number_tag(34855, ifd.SHORT, 800)]
    tags = [(271, "s", 0, "NIKON CORPORATION"), (272, "s", 0, "NIKON D700"), *BAYER]
    tifffile.imwrite("a.nef", (light * 16383).astype("u2"), photometric="cfa", extratags=tags)
    with Path("a.nef").open("r+b") as file:
        own = [*ifd.first_tags(file), ifd.Tag(ifd.EXIF, ifd.LONG, bytes(4), exif)]
        file.seek(0, 2)
        ifd.Dialect().write(file, own, 4)
    assert "white balance that LibRaw guessed" in cli("denoise a.nef -o b.dng --sigma 0").stderr
    _, first, _ = sensor_of("b.dng")
    with rawpy.imread("a.nef") as raw:
        matrix = raw.rgb_xyz_matrix[:3].ravel()
    assert np.divide(first["ColorMatrix1"][::2], first["ColorMatrix1"][1::2]) == pytest.approx(
        matrix
    )
    assert (first["UniqueCameraModel"], first["ExifTag"]["ISOSpeedRatings"]) == ("NIKON D700", 800)
    place = Path("a.nef").read_bytes().index(b"a private note")
    assert first["DNGPrivateData"].endswith(b"II" + place.to_bytes(4) + b"a private note")
    assert np.abs(by_libraw("b.dng") - by_libraw("a.nef"))[8:-8, 8:-8].max() < 1


def test_a_crw_keeps_its_names_and_its_date():
    def heap(*records):
        offsets = np.cumsum([0, *(len(body) for _, body in records)])
        rows = [
            struct.pack("<HII", k, len(b), at) for (k, b), at in zip(records, offsets, strict=False)
        ]
        table = [len(rows).to_bytes(2, "little"), *rows, struct.pack("<I", offsets[-1])]
        return b"".join([*(body for _, body in records), *table])

    inner = heap(
        (0x080A, b"Canon\0Canon EOS D30\0\0"), (0x180E, struct.pack("<3I", 1514811812, 0, 0))
    )
    file = BytesIO(b"II\x0e\0\0\0HEAPCCDR" + heap((0x2005, b"data"), (0x300A, inner)))
    shot = SimpleNamespace(iso_speed=100.0, shutter_speed=0.004, aperture=5.596, focal_length=31.0)
    exif = Image.Exif()
    exif.load(shot_in(file, SimpleNamespace(other=shot), Metadata()).upright_metadata().exif)
    taken = exif.get_ifd(34665)
    assert (exif[272], taken[36867], taken[34855]) == ("Canon EOS D30", "2018:01:01 13:03:32", 100)


def test_what_cannot_become_a_correct_dng_is_refused_with_the_cause(cli, photo):
    Path("in").mkdir()
    for name, tag in [
        ("a", MATRIX),
        ("banded", opcodes(51009, (10, bytes(40)))),
        ("stripes", (33422, "B", 4, (0, 1, 2, 1))),
    ]:
        write_dng(0.18, tag)
        Path("a.dng").rename(f"in/{name}.dng")
    Image.fromarray(photo).save("in/a.jpg")
    for dry_run in "--dry-run", "":
        result = cli(f"denoise in -o out --format dng --sigma 0 {dry_run}", code=1)
        assert "cannot be written as DNG, as it is not camera raw" in result.output
    errors = result.stderr
    assert "banding cannot be applied" in errors and "neither Bayer nor X-Trans" in errors
    assert [path.name for path in Path("out").iterdir()] == ["a.dng"]
    assert "16 bits" in cli("denoise in/a.dng -o b.dng --dtype uint8", code=1).stderr
    assert "developed before" in cli("denoise in/stripes.dng -o b.tif --sigma 0").stderr


@pytest.fixture
def night(cli):
    """A gray of 1% under noise of 1.5%, turned and cropped, and the photo that it should give."""
    noise = np.random.default_rng(0).normal(0, 0.015, (48, 2, 64, 2))
    noise -= noise.mean(axis=(0, 2), keepdims=True)  # Or chance would tint so few pixels.
    light = mosaic_of(np.full((96, 128, 3), 0.01) * NEUTRAL) + noise.reshape(96, 128)
    crop = (50719, "H", 2, (8, 4)), (50720, "H", 2, (112, 80)), (274, "H", 1, 6)
    write_raw(np.rint(500 + 10000 * light).clip(0).astype("u2"), MATRIX, BALANCE, *crop)
    Image.new("RGB", (80, 112), (25, 25, 25)).save("clean.png")
    return lambda line: json.loads(cli(f"denoise a.dng --preset fast --json {line}").stdout)


def test_a_dark_scene_gets_no_cast_and_is_measured_as_it_is_developed(night):
    record = night("-o b.tif --reference clean.png --report r.html")
    pixels = tifffile.imread("b.tif") / 257
    assert np.abs(pixels.mean(axis=(0, 1)) - srgb(0.01)).max() < 2  # Developed first, it is 10.
    assert record["psnr"] == pytest.approx(
        -10 * np.log10(np.mean((pixels - 25) ** 2) / 255**2), 1e-3
    )
    assert "80 &times; 112 pixels" in Path("r.html").read_text()
    as_dng = night("-o b.dng --reference clean.png")
    assert as_dng["psnr"] == record["psnr"] and "NoiseReductionApplied" in sensor_of("b.dng")[2]
    again = night("-o b.dng --reference clean.png --skip-existing")
    assert again["psnr"] == pytest.approx(record["psnr"], abs=0.3)


def test_a_sensor_that_is_denoised_in_blocks_is_cropped_and_shaded_as_a_whole(cli, monkeypatch):
    gains = struct.pack(">10I4dI4f", 0, 0, 48, 2600, 0, 1, 1, 1, 2, 2, 1, 1, 0, 0, 1, 1, 2, 1.5, 3)
    crop = (50719, "H", 2, (8, 4)), (50720, "H", 2, (2580, 40)), (274, "H", 1, 8)
    values = np.random.default_rng(0).integers(1000, 2000, (48, 2600), "u2")
    write_raw(values, *crop, opcodes(51009, (9, gains)))
    cli("denoise a.dng -o whole.tif --sigma 0")
    monkeypatch.setattr(windows, "WIDE_FROM", 1000)
    record = json.loads(cli("denoise a.dng -o b.tif --sigma 0 --reference whole.tif --json").stdout)
    np.testing.assert_array_equal(tifffile.imread("b.tif"), tifffile.imread("whole.tif"))
    assert record["psnr"] > 100


def test_a_new_profile_is_of_the_light_and_sigmas_are_of_the_photo(night, cli):
    found = json.loads(cli("estimate a.dng -o camera.json --json").stdout)
    assert found["channels"][1]["sigma"] == pytest.approx(0.013, rel=0.25)
    assert found["sigma"] == pytest.approx(
        by_libraw("a.dng").std(axis=(0, 1)).mean() * 257, rel=0.25
    )
    blind = night("--reference clean.png")
    assert blind["sigma"] == found["sigma"]
    for given in "--noise camera.json", "--noise-from 0,40,80,72":
        assert night(f"--reference clean.png {given}")["psnr"] == pytest.approx(
            blind["psnr"], abs=1
        )
    assert night("-o b.dng --sigma 5000")["sigma"] == pytest.approx(5000)


def test_options_that_describe_developed_pixels_get_those_of_libraw(night, cli):
    tifffile.imwrite("libraw.tif", np.rint(by_libraw("a.dng")[8:120, 12:92] * 257).astype("u2"))
    cli("estimate libraw.tif -o old.json")
    for options in "--sigma 3000", "--noise old.json":
        night(f"-o b.tif -d wavelet {options}")
        cli(f"denoise libraw.tif -o c.tif --preset fast -d wavelet {options}")
        assert np.abs(tifffile.imread("b.tif") / 257 - tifffile.imread("c.tif") / 257).mean() < 0.3
    night("-o b.tif -d wavelet --add-noise 1")
    assert np.abs(tifffile.imread("b.tif") / 257 - tifffile.imread("libraw.tif") / 257).mean() < 0.1


def test_a_preview_is_denoised_before_it_is_developed(night, cli):
    cli("preview a.dng --preset fast --scheme none --strength 1 -o sheet.png")
    sheet = np.array(Image.open("sheet.png"))
    top = len(sheet) - 2 * (LINE + 336 + GAP) + LINE  # The crop is shown at 300%.
    shown = sheet[top : top + 336 : 3, 2 * GAP + 240 : 2 * GAP + 480 : 3]
    assert np.abs(shown.mean(axis=(0, 1)) - srgb(0.01)).max() < 2 and shown.std() < 5
