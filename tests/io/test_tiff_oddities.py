"""TIFF files that are sound but rare, and small ones that declare much."""

import tracemalloc
import zlib
from io import BytesIO

import numpy as np
import pytest
import tifffile

from sosboost.errors import ImageError
from sosboost.io.files import describe, read
from sosboost.io.formats import ifd
from sosboost.io.missing import missing_in

OME = """<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/{version}"><Image><Pixels
DimensionOrder="XYCZT" Type="uint8" SizeX="5" SizeY="6" SizeC="1" SizeZ="1" SizeT="{times}">
<TiffData PlaneCount="{planes}"/></Pixels></Image></OME>"""


def tiff(pixels, **options):
    tifffile.imwrite(target := BytesIO(), pixels, **{"metadata": None} | options)
    return target.getvalue()


def by_hand(data, tags):
    """A file whose `data` starts at byte 8, with tags of whole numbers."""
    file, dialect = BytesIO(), ifd.Dialect()
    link = dialect.write_header(file)
    file.write(data)
    listed = [ifd.number_tag(code, ifd.LONG, *np.atleast_1d(v)) for code, v in tags.items()]
    dialect.write(file, listed, link)
    return file.getvalue()


def test_a_fax_run_of_length_zero_is_read_as_libtiff_reads_it(load):
    # In the codes of ITU-T T.6, the first row has 4 white pixels and 0 black, then 3 white and
    # 4 black. The other rows refer to it, and decoders differ on whether the empty run counts.
    first = "001" + "1011" + "0000110111" + "001" + "1000" + "011" + "1"
    bits = first + "111" * 3 + "000000000001" * 2
    data = np.packbits(list(map(int, bits))).tobytes()
    tags = {256: 16, 257: 4, 258: 1, 259: 4, 262: 0, 273: 8, 278: 4, 279: len(data)}
    ink = read(by_hand(data, tags)).stacks[0][0, ..., 0]
    assert np.count_nonzero(ink, axis=1).tolist() == [4, 7, 7, 7]
    np.testing.assert_array_equal(ink == 0, load(by_hand(data, tags)))


@pytest.mark.parametrize("compression", ["group3", "group4", "tiff_ccitt"])
def test_a_fax_in_strips(compression, noise, save):
    bits = noise(21, 30) > 128
    data = save("TIFF", bits, compression=compression, strip_size=32)
    np.testing.assert_array_equal(read(data).stacks[0][0, ..., 0], bits * 255)


@pytest.mark.parametrize("rows", [4, 16])
def test_a_last_strip_that_is_filled_up(rows, noise):
    pixels = noise(16, 7)
    strips = [zlib.compress(pixels[top : top + rows].tobytes()) for top in range(0, 10, rows)]
    sizes = list(map(len, strips))
    tags = {256: 7, 257: 10, 258: 8, 259: 8, 262: 1, 278: rows, 279: sizes}
    data = by_hand(b"".join(strips), tags | {273: np.cumsum([8, *sizes[:-1]])})
    np.testing.assert_array_equal(read(data).stacks[0][0, ..., 0], pixels[:10])


def test_a_tile_that_is_left_out_is_missing(noise, rewrite):
    tile = noise(16, 16)
    tiles = iter([tile, None, tile, tile])
    data = tiff(tiles, shape=(32, 30), dtype="u1", tile=(16, 16), compression="zlib")
    picture = read(data)
    expected = np.block([[tile, 0 * tile], [tile, tile]])[:, :30]
    np.testing.assert_array_equal(picture.stacks[0][0, ..., 0], expected)
    (missing,) = missing_in(picture)
    assert missing[0, :16, 16:].all() and missing.sum() == 16 * 14
    result, notes = rewrite(data)
    np.testing.assert_array_equal(tifffile.imread(BytesIO(result)), expected[::-1])
    assert notes == ["1 of its tiles were not recorded, and stay blank"]


@pytest.mark.parametrize("samples", [1, 3])
def test_old_style_jpeg_whose_tables_lie_outside_its_strip(samples, photo, save, load):
    jpeg = save("JPEG", photo if samples == 3 else photo[..., 0], subsampling=0, quality=95)
    scan = jpeg.index(b"\xff\xda")
    start = scan + 2 + int.from_bytes(jpeg[scan + 2 : scan + 4])
    tags = {256: 32, 257: 24, 258: [8] * samples, 259: 6, 262: 6 if samples == 3 else 1, 274: 6}
    tags |= {273: 8 + start, 277: samples, 278: 24, 279: len(jpeg) - start, 512: 1, 513: 8}
    pixels = read(by_hand(jpeg, tags | {514: start, 530: [1, 1]})).stacks[0][0]
    np.testing.assert_allclose(pixels.squeeze(), np.asarray(load(jpeg)).astype(int), atol=2)


@pytest.mark.parametrize(
    "description",
    [
        OME.format(version="2016-06", times=10**8, planes=1),
        OME.format(version="2016-06", times=1, planes=10**8),
        '{"shape": [100000000, 6, 5], "truncated": true}',
    ],
    ids=["SizeT", "PlaneCount", "shape"],
)
def test_planes_that_are_only_declared_are_refused_from_the_header(description, noise, tmp_path):
    (path := tmp_path / "a.tif").write_bytes(tiff(noise(6, 5), description=description))
    read(tiff(noise(6, 5)))  # The reader is imported before memory is counted.
    tracemalloc.start()
    with pytest.raises(ImageError, match="declares 100,000,000 planes, but holds 1"):
        describe(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10_000_000


def test_a_later_ome_schema_is_refused(noise):
    description = OME.format(version="2031-01", times=1, planes=1)
    with pytest.raises(ImageError, match="version 2031-01 of OME-XML is not supported"):
        read(tiff(noise(6, 5), description=description))


def test_the_series_of_each_stack_are_listed_once(noise):
    picture = read(tiff(noise(6, 5)))  # A run asks for this list with every frame.
    assert picture.series_of_stacks is picture.series_of_stacks


@pytest.mark.parametrize("description", [None, {}])
def test_many_series_are_not_each_compared_with_all_others(description, monkeypatch):
    with tifffile.TiffWriter(target := BytesIO()) as writer:
        for width in range(100, 200):
            writer.write(np.zeros((2, width), "u1"), metadata=description, subfiletype=1)
    compared = []
    monkeypatch.setattr(tifffile.tifffile, "subresolution", lambda *a, **k: compared.append(a))
    assert len(read(target.getvalue()).series) == 100 and not compared
    # The program around sosboost still gets tifffile's own search.
    assert len(tifffile.TiffFile(BytesIO(target.getvalue())).series) == 100 and compared
