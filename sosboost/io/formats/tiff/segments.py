"""Cut a page into strips or tiles, encode them, and state their storage in tags."""

from collections.abc import Iterator
from itertools import product

import numpy as np
from tifffile import COMPRESSION, PLANARCONFIG, PREDICTOR, TIFF

from sosboost.compute.windows import is_wide, windows
from sosboost.io.formats import ifd
from sosboost.io.formats.ifd import LONG, SHORT, Tag, number_tag
from sosboost.io.formats.tiff.layout import Directory
from sosboost.io.picture import Page

_STRIP_BYTES = 1 << 18
_SAMPLE_FORMATS = {"u": 1, "i": 2, "f": 3}


def _rows_per_strip(page: Page, directory: Directory) -> int:
    height, width, samples = page.shape
    if directory.compression == COMPRESSION.NONE and not is_wide(height, width):
        return height
    return min(height, max(1, _STRIP_BYTES // (width * samples * page.series.pixels.itemsize)))


def encoded_segments(
    page: Page, directory: Directory, dialect: ifd.Dialect, rows: int | None = None
) -> Iterator[bytes | memoryview]:
    """The strips or tiles of a page, in the file's order. A strip has `rows` rows, if given."""
    rows = rows or _rows_per_strip(page, directory)
    return (_encode(one, directory, dialect) for one in _cut(page, directory, rows))


def _cut(page: Page, directory: Directory, rows: int) -> Iterator[np.ndarray]:
    height, width, samples = page.shape
    rows, columns = directory.tile or (rows, width)
    planes = [slice(at, at + 1) for at in range(samples)] if directory.planar else [slice(None)]
    # Planes of samples follow each other, so only a wide page is read again for each of them.
    whole = None if is_wide(height, width) else directory.flip(page.pixels())
    for plane, window in product(planes, windows(height, width, (rows, columns))):
        pixels = directory.flip(page.pixels(window)) if whole is None else whole[window]
        for top, left in product(range(0, len(pixels), rows), range(0, pixels.shape[1], columns)):
            part = pixels[top : top + rows, left : left + columns, plane]
            if directory.tile:
                padding = (0, rows - part.shape[0]), (0, columns - part.shape[1]), (0, 0)
                part = np.pad(part, padding)
            yield np.ascontiguousarray(part)


def _encode(segment: np.ndarray, directory: Directory, dialect: ifd.Dialect) -> bytes | memoryview:
    if directory.predictor != PREDICTOR.NONE:
        segment = TIFF.PREDICTORS[directory.predictor](segment, axis=-2)
    if directory.bits < segment.itemsize * 8:
        segment = _pack(segment, directory.bits)
    elif directory.predictor != PREDICTOR.FLOATINGPOINT:  # which has its own byte order
        segment = segment.astype(segment.dtype.newbyteorder(dialect.order), copy=False)
    rows = segment.reshape(len(segment), -1).view(np.uint8)
    if directory.compression == COMPRESSION.NONE:
        return rows.reshape(-1).data
    compress = TIFF.COMPRESSORS[directory.compression]
    if directory.compression == COMPRESSION.PACKBITS:  # no run may cross a row's end
        return b"".join(compress(row.tobytes()) for row in rows)
    return compress(rows.tobytes())


def _pack(segment: np.ndarray, bits: int) -> np.ndarray:
    """Rows of samples that take `bits` bits each, the highest bit first."""
    shifts = np.arange(bits - 1, -1, -1, dtype=segment.dtype)
    return np.stack([np.packbits(row.reshape(-1, 1) >> shifts & 1) for row in segment])


def tags_of(
    page: Page,
    directory: Directory,
    dialect: ifd.Dialect,
    offsets: list[int],
    sizes: list[int],
) -> list[Tag]:
    """All tags of a page whose segments lie at these offsets."""
    places = _segment_tags(page, directory, dialect, offsets, sizes)
    return _sample_tags(page, directory) + directory.tags + places


def _sample_tags(page: Page, directory: Directory) -> list[Tag]:
    height, width, samples = page.shape
    planar = PLANARCONFIG.SEPARATE if directory.planar else PLANARCONFIG.CONTIG
    shorts: dict[str, list[int]] = {
        "BitsPerSample": [directory.bits] * samples,
        "Compression": [directory.compression],
        "PhotometricInterpretation": [directory.photometric],
        "SamplesPerPixel": [samples],
        "PlanarConfiguration": [planar],
        "Predictor": [directory.predictor] * (directory.predictor != PREDICTOR.NONE),
        "ExtraSamples": list(directory.extra_samples),
        "SampleFormat": [_SAMPLE_FORMATS[page.series.pixels.dtype.kind]] * samples,
    }
    tags = [_tag(name, SHORT, *values) for name, values in shorts.items() if values]
    return [_tag("ImageWidth", LONG, width), _tag("ImageLength", LONG, height), *tags]


def _segment_tags(
    page: Page,
    directory: Directory,
    dialect: ifd.Dialect,
    offsets: list[int],
    sizes: list[int],
) -> list[Tag]:
    if directory.tile:
        kind, (rows, columns) = "Tile", directory.tile
        tags = [_tag("TileLength", LONG, rows), _tag("TileWidth", LONG, columns)]
    else:
        kind, tags = "Strip", [_tag("RowsPerStrip", LONG, _rows_per_strip(page, directory))]
    return [
        *tags,
        _tag(f"{kind}Offsets", dialect.offset_type, *offsets),
        _tag(f"{kind}ByteCounts", dialect.offset_type, *sizes),
    ]


def _tag(name: str, type: int, *values: int) -> Tag:
    return number_tag(TIFF.TAGS[name], type, *values)
