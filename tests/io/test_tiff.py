import re
from io import BytesIO

import numpy as np
import pytest
import tifffile
from PIL import Image

from sosboost.errors import ImageError
from sosboost.io.files import read, write


def tiff(pixels, **options):
    target = BytesIO()
    tifffile.imwrite(target, pixels, **options)
    return target.getvalue()


def without_history(xml):
    return re.sub(r"<AnnotationRef [^>]*>|<(StructuredAnnotations)>.*</\1>", "", xml)


def opened(data):
    return tifffile.TiffFile(BytesIO(data))


def storage(data):
    file = opened(data)
    fields = ("compression", "predictor", "planarconfig", "photometric", "tile", "bitspersample")
    return file.byteorder, file.is_bigtiff, [getattr(file.pages[0], name) for name in fields]


@pytest.mark.parametrize(
    "dtype", ["u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f2", "f4", "f8"]
)
@pytest.mark.parametrize("order", "<>")
def test_types_and_byte_orders(dtype, order, noise, rewrite):
    pixels = noise(9, 7, dtype=dtype)
    predicted = {"compression": "zlib", "predictor": dtype[1] != "8" or dtype == "f8"}
    for options in ({}, predicted):
        source = tiff(pixels, byteorder=order, **options)
        data, notes = rewrite(source)
        np.testing.assert_array_equal(opened(data).asarray(), pixels[::-1], strict=True)
        assert (storage(data), notes) == (storage(source), [])


@pytest.mark.parametrize("compression", [None, "lzw", "packbits", "zstd", "lzma"])
@pytest.mark.parametrize(
    "options", [{"bigtiff": True}, {"tile": (16, 32)}, {"planarconfig": "separate"}]
)
def test_storage_is_kept(compression, options, noise, rewrite):
    planar = "planarconfig" in options
    pixels = noise(3, 20, 37, dtype="u2") if planar else noise(20, 37, 3, dtype="u2")
    source = tiff(pixels, photometric="rgb", compression=compression, **options)
    data, _ = rewrite(source)
    np.testing.assert_array_equal(opened(data).asarray(), np.flip(pixels, int(planar)))
    assert storage(data) == storage(source)


def test_many_strips(noise, rewrite, load):
    pixels = noise(700, 400)
    data, _ = rewrite(tiff(pixels, compression="lzw", predictor=True))
    assert len(opened(data).pages[0].dataoffsets) == 2
    np.testing.assert_array_equal(load(data), pixels[::-1])


@pytest.mark.parametrize(
    ("axes", "shape", "options", "stacks"),
    [
        ("ZYX", (3, 6, 5), {"photometric": "minisblack"}, [(3, 6, 5, 1)]),
        ("ZYX", (4, 6, 5), {"photometric": "rgb", "planarconfig": "separate"}, [(1, 6, 5, 1)] * 4),
        ("TZCYX", (2, 3, 2, 6, 5), {"imagej": True}, [(6, 6, 5, 1)] * 2),
        ("ZCYX", (3, 2, 6, 5), {"imagej": True, "truncate": True}, [(3, 6, 5, 1)] * 2),
        ("TYXS", (2, 6, 5, 3), {"imagej": True}, [(2, 6, 5, 3)]),
        ("CZYX", (2, 5, 6, 5), {"ome": True}, [(5, 6, 5, 1)] * 2),
        ("TYX", (5, 6, 5), {"truncate": True}, [(5, 6, 5, 1)]),
        ("ZYX", (5, 16, 16), {"volumetric": True, "tile": (16, 16)}, [(5, 16, 16, 1)]),
        ("YXC", (6, 5, 2), {"planarconfig": "contig"}, [(1, 6, 5, 1)] * 2),
        ("ZYXC", (3, 6, 5, 2), {"photometric": "minisblack"}, [(3, 6, 5, 1)] * 2),
    ],
)
def test_axes_come_from_the_tags(axes, shape, options, stacks, noise, rewrite):
    pixels = noise(*shape)
    source = tiff(pixels, metadata={"axes": axes}, **options)
    assert [stack.shape for stack in read(source).stacks] == stacks
    (series,) = opened(rewrite(source)[0]).series
    assert series.axes == axes
    np.testing.assert_array_equal(series.asarray(), np.flip(pixels, axes.index("Y")))


@pytest.mark.parametrize("order", "<>")
def test_imagej_metadata_and_channels(order, noise, rewrite):
    pixels = noise(3, 2, 6, 5, dtype="u2")
    metadata = {"axes": "ZCYX", "spacing": 0.3, "unit": "um", "Labels": list("abcdef")}
    metadata |= {"LUTs": [noise(3, 256), noise(3, 256)], "Ranges": (0.0, 9.0, 1.0, 7.0)}
    source = tiff(pixels, imagej=True, byteorder=order, resolution=(2.5, 4), metadata=metadata)
    np.testing.assert_array_equal(read(source).stacks[1][..., 0], pixels[:, 1])
    file = opened(rewrite(source)[0])
    np.testing.assert_equal(file.imagej_metadata, opened(source).imagej_metadata)
    assert file.pages[0].resolution == (2.5, 4)
    assert file.series[0].dataoffset is not None  # the planes adjoin, as ImageJ expects


def test_an_imagej_lookup_table_is_no_palette(noise, rewrite):
    pixels, table = noise(6, 5), noise(3, 256, dtype="u2")
    page = opened(rewrite(tiff(pixels, imagej=True, colormap=table))[0]).pages[0]
    np.testing.assert_array_equal(page.asarray(), pixels[::-1])
    np.testing.assert_array_equal(page.colormap, table)


@pytest.mark.parametrize("options", [{"imagej": True}, {}])
def test_a_stack_under_one_directory_that_is_cut_short(options, noise):
    source = tiff(noise(5, 20, 20), truncate=True, **options)
    with pytest.raises(ImageError, match="damaged"):
        read(source[:-500])


def test_ome_series_and_pyramid_levels(noise, rewrite):
    source = BytesIO()
    with tifffile.TiffWriter(source, ome=True) as writer:
        writer.write(noise(2, 8, 8), subifds=2, metadata={"axes": "CYX", "PhysicalSizeX": 0.2})
        writer.write(noise(2, 4, 4), subfiletype=1, photometric="minisblack")
        writer.write(noise(2, 2, 2), subfiletype=1)
        writer.write(noise(6, 5, 3), photometric="rgb")
    before, after = opened(source.getvalue()), opened(rewrite(source.getvalue())[0])
    assert without_history(after.ome_metadata) == before.ome_metadata
    for old, new in zip(before.series, after.series, strict=True):
        for old_level, level in zip(old.levels, new.levels, strict=True):
            flipped = np.flip(old_level.asarray(), old_level.axes.index("Y"))
            np.testing.assert_array_equal(level.asarray(), flipped)
    assert len(after.series[0].levels) == 3


@pytest.mark.parametrize(("name", "refers"), [("out/a.ome.tif", True), ("b.ome.tif", False)])
def test_renamed_ome_does_not_refer_to_its_input(name, refers, noise, tmp_path):
    pixels = noise(2, 6, 5)
    xml = opened(tiff(pixels, ome=True, metadata={"axes": "ZYX"})).ome_metadata
    uuid = xml.split('UUID="')[1].split('"')[0]
    reference = f'<UUID FileName="a.ome.tif">{uuid}</UUID>'
    xml = xml.replace('PlaneCount="2"/>', f'PlaneCount="2">{reference}</TiffData>')
    picture = read(tiff(pixels, description=xml, metadata=None), name="in/a.ome.tif")
    target = BytesIO()
    write(picture, picture.stacks, target, "tiff", name=name)
    file = opened(target.getvalue())
    assert reference in xml
    assert without_history(file.ome_metadata) == (xml if refers else xml.replace(reference, ""))
    assert file.series[0].axes == "ZYX"


def test_one_file_of_an_ome_set_shares_no_estimate_between_its_planes(noise, rewrite):
    files = "".join(
        f'<TiffData FirstT="{t}" PlaneCount="2"><UUID FileName="{t}.tif">urn:{t}</UUID></TiffData>'
        for t in range(2)
    )
    xml = f"""<OME UUID="urn:0"><Image><Pixels DimensionOrder="XYCZT" Type="uint8"
        SizeX="5" SizeY="6" SizeC="2" SizeZ="1" SizeT="2">{files}</Pixels></Image></OME>"""
    source = tiff(noise(2, 6, 5), description=xml, metadata=None)
    assert [stack.shape for stack in read(source).stacks] == [(1, 6, 5, 1)] * 2
    assert opened(rewrite(source)[0]).ome_metadata == xml


def test_the_pixel_limit_counts_planes_without_a_directory(noise):
    description = '{"shape": [900000000, 6, 5], "truncated": true}'
    with pytest.raises(ImageError, match="27,000,000,000 pixels"):
        read(tiff(noise(6, 5), description=description, metadata=None))


def test_pages_of_mixed_sizes_keep_their_order(noise, save, rewrite):
    pages = [noise(6, 5), noise(4, 4, 3), noise(6, 5)]
    source = save("TIFF", *pages)
    assert [stack.shape for stack in read(source).stacks] == [(2, 6, 5, 1), (1, 4, 4, 3)]
    for page, pixels in zip(opened(rewrite(source)[0]).pages, pages, strict=True):
        np.testing.assert_array_equal(page.asarray(), pixels[::-1])
    with pytest.raises(ImageError, match="different sizes"):
        rewrite(source, "png")


def test_extra_channels_are_denoised_and_alpha_is_not(noise, rewrite):
    pixels = noise(6, 5, 5)
    source = tiff(pixels, photometric="rgb", extrasamples=["unassalpha", "unspecified"])
    pixels[..., [0, 1, 2, 4]] = pixels[::-1, :, [0, 1, 2, 4]]
    np.testing.assert_array_equal(opened(rewrite(source)[0]).asarray(), pixels)


@pytest.mark.parametrize("format", ["tiff", "png"])
def test_one_bit_with_white_at_zero(format, load, rewrite):
    data, _ = rewrite(tiff(np.array([[True, False]]), photometric="miniswhite"), format)
    assert np.array(load(data)).tolist() == [[0, 255]]


@pytest.mark.parametrize(("scale", "dtype"), [(257, "u1"), (1, "u2")])
def test_a_palette_is_expanded_without_loss(scale, dtype, noise, rewrite):
    indices, colours = noise(6, 5), noise(256, 3, dtype=dtype)
    source = tiff(indices, colormap=colours.T.astype("u2") * scale)
    (series,) = opened(rewrite(source)[0]).series
    assert series.kind == "shaped"
    np.testing.assert_array_equal(series.asarray(), colours[indices[::-1]], strict=True)


def test_twelve_bits(noise, rewrite):
    pixels = noise(6, 5, dtype="u2") >> 4
    packed = bytes.fromhex("".join("".join(f"{v:03x}" for v in row) + "0" for row in pixels))
    file = BytesIO(tiff(iter([packed]), shape=(6, 5), dtype="u2", compression="zlib"))
    with tifffile.TiffFile(file) as draft:  # only its newest releases can pack bits
        draft.pages[0].tags["BitsPerSample"].overwrite(12)
        draft.pages[0].tags["Compression"].overwrite(1)
    source = file.getvalue()
    assert read(source).data_range == 4095
    page = opened(rewrite(source)[0]).pages[0]
    assert page.bitspersample == 12
    np.testing.assert_array_equal(page.asarray(), pixels[::-1])


def test_ycbcr_jpeg_becomes_lossless_rgb(photo, rewrite, load):
    source = tiff(photo, compression="jpeg")
    assert opened(source).pages[0].photometric == tifffile.PHOTOMETRIC.YCBCR
    data, notes = rewrite(source)
    np.testing.assert_array_equal(load(data), opened(source).asarray()[::-1])
    assert notes == ["JPEG compression was replaced by lossless Deflate"]


def test_lab_has_no_jump_at_neutral(save, load, rewrite):
    source = save("TIFF", Image.frombytes("LAB", (2, 1), bytes([9, 255, 0, 9, 1, 0])))
    assert read(source).stacks[1].ravel().tolist() == [127, 129]
    assert load(rewrite(source)[0]).tobytes() == load(source).tobytes()


@pytest.mark.parametrize("options", [{}, {"byteorder": ">", "bigtiff": True}])
def test_other_tags_are_copied(options, noise, rewrite):
    extra = [(33550, "d", 3, (0.5, 0.25, 0.0)), (65001, "h", 2, (-1, 2)), (65002, "s", 0, "lab 4")]
    source = tiff(noise(6, 5), extratags=extra, description="a note", **options)
    page = opened(rewrite(source)[0]).pages[0]
    assert [page.tags[code].value for code, *_ in extra] == [value for *_, value in extra]
    assert (page.description, page.description1) == ("a note", '{"shape": [6, 5]}')
    assert "ModelPixelScaleTag, TIFF tag 65001" in rewrite(source, "png")[1][0]


def test_complex_samples_are_refused():
    with pytest.raises(ImageError, match="not real numbers"):
        read(tiff(np.zeros((2, 2), np.complex64)))
