"""What the samples of one TIFF page mean, and their values with palettes and depths expanded."""

import numpy as np
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, PLANARCONFIG, PREDICTOR, TIFF, TiffPage

from sosboost.errors import ImageError
from sosboost.io.formats import ifd
from sosboost.io.formats.refusals import unsupported
from sosboost.io.formats.tiff import tags as tiff_tags
from sosboost.io.formats.tiff.layout import LOSSLESS_CODECS, Directory
from sosboost.io.formats.tiff.libtiff import FAX
from sosboost.io.picture import Colour, Series

_JPEG_CODECS = {COMPRESSION.OJPEG, COMPRESSION.JPEG, COMPRESSION.ALT_JPEG, COMPRESSION.JPEG_LOSSY}
_COLOURS: dict[tuple[int, int], Colour] = {
    (PHOTOMETRIC.MINISWHITE, 1): "gray",
    (PHOTOMETRIC.MINISBLACK, 1): "gray",
    (PHOTOMETRIC.PALETTE, 1): "gray",  # intensities under a display table
    (PHOTOMETRIC.RGB, 3): "RGB",
    (PHOTOMETRIC.SEPARATED, 4): "CMYK",
}


def check_supported(page: TiffPage) -> None:
    depths = page.tags.get(258)
    if not isinstance(page.photometric, int) or (
        depths and 1 < depths.count < page.samplesperpixel
    ):
        raise ValueError("its tags do not describe its samples")
    if page.photometric in (PHOTOMETRIC.CFA, PHOTOMETRIC.LINEAR_RAW):
        raise ImageError("camera raw data is not supported: develop it to 16-bit TIFF")
    if page.compression not in FAX and page.compression not in TIFF.DECOMPRESSORS:
        name = getattr(page.compression, "name", page.compression)
        raise unsupported(f"the TIFF compression {name}", "save it with Deflate or LZW")
    if page.dtype is None or page.dtype.kind not in "biuf":
        raise ImageError("its samples are not real numbers of a known type: convert them to floats")
    if not isinstance(page.bitspersample, int):
        raise ImageError("its channels differ in depth: convert it to 8 or 16 bits a sample")


def expand(
    page: TiffPage, tags: list[ifd.Tag], stored: np.ndarray, keep_palette: bool
) -> tuple[np.ndarray, Directory]:
    """The (height, width, samples) to denoise, and the directory to write them under."""
    pixels, photometric, bits = stored, page.photometric, page.bitspersample
    if ifd.find(tags, ifd.PHOTOMETRIC) is None:
        photometric = PHOTOMETRIC.RGB if stored.shape[-1] >= 3 else PHOTOMETRIC.MINISBLACK
    if stored.dtype.kind == "b":
        pixels = stored.astype(np.uint8)
    dropped = tiff_tags.STORAGE | tiff_tags.UNMOVABLE | tiff_tags.STALE.keys()
    if photometric == PHOTOMETRIC.PALETTE and not (keep_palette and bits >= 8):
        pixels, photometric = _look_up(pixels, tags), PHOTOMETRIC.RGB
        bits, dropped = pixels.itemsize * 8, dropped | tiff_tags.SAMPLE_MEANING
        tags = [
            tag._replace(data=tiff_tags.with_colour_axis(tag.data))
            if tag.code == ifd.DESCRIPTION
            else tag
            for tag in tags
        ]
    elif bits < 8 and photometric != PHOTOMETRIC.MASK:
        levels = np.rint(np.linspace(0, 255, 2**bits)).astype(np.uint8)
        pixels, bits, dropped = levels[pixels], 8, dropped | tiff_tags.SAMPLE_MEANING
        tags = [
            tag._replace(data=tiff_tags.with_ome_type(tag.data, pixels.dtype, only=b"bit"))
            if tag.code == ifd.DESCRIPTION
            else tag
            for tag in tags
        ]
    elif photometric == PHOTOMETRIC.YCBCR and _decoded_as_rgb(page):
        photometric, dropped = PHOTOMETRIC.RGB, dropped | tiff_tags.SAMPLE_MEANING
    if pixels.dtype.kind != "u":  # 24-bit floats, say, are decoded to a whole type
        bits = pixels.itemsize * 8
    predicted = page.predictor != PREDICTOR.NONE and bits == pixels.itemsize * 8
    directory = Directory(
        [tag for tag in tags if tag.code not in dropped],
        photometric,
        bits,
        tuple(page.extrasamples),
        page.compression if page.compression in LOSSLESS_CODECS else COMPRESSION.ADOBE_DEFLATE,
        predictor_for(pixels.dtype) if predicted else PREDICTOR.NONE,
        planar=page.planarconfig == PLANARCONFIG.SEPARATE and stored.shape[-1] > 1,
        tile=(page.tilelength, page.tilewidth) if page.is_tiled else None,
    )
    return directory.flip(pixels), directory


def predictor_for(dtype: np.dtype) -> int:
    return PREDICTOR.FLOATINGPOINT if dtype.kind == "f" else PREDICTOR.HORIZONTAL


def _decoded_as_rgb(page: TiffPage) -> bool:
    return page.compression in _JPEG_CODECS and page.planarconfig == PLANARCONFIG.CONTIG


def _look_up(indices: np.ndarray, tags: list[ifd.Tag]) -> np.ndarray:
    """RGB with 8 bits if the palette's 16-bit entries hold no more than that."""
    palette = np.array(ifd.numbers(tags, tiff_tags.COLOUR_MAP), np.uint16).reshape(3, -1).T
    for scale in (257, 256, 1):
        if not (palette % scale).any() and palette.max() // scale < 256:
            palette = (palette // scale).astype(np.uint8)
            break
    colours = palette[indices[..., 0]]
    if indices.shape[-1] == 1:
        return colours
    widen = np.iinfo(palette.dtype).max / np.iinfo(indices.dtype).max
    return np.concatenate([colours, np.rint(indices[..., 1:] * widen).astype(palette.dtype)], -1)


def series_of(pixels: np.ndarray, directory: Directory, preview: bool) -> Series:
    samples = pixels.shape[-1]
    base = samples - len(directory.extra_samples)
    if directory.photometric == PHOTOMETRIC.RGB and base == 4:  # alpha that the tags left out
        alpha: tuple[int, ...] = (3,)
        base = 3
    elif directory.photometric == PHOTOMETRIC.MASK:
        alpha = (0,)
    else:
        kinds = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)
        alpha = tuple(at for at, kind in enumerate(directory.extra_samples, base) if kind in kinds)
    return Series(
        pixels,
        _COLOURS.get((directory.photometric, base), "multichannel"),
        alpha,
        white=2**directory.bits - 1 if 8 < directory.bits < pixels.itemsize * 8 else None,
        premultiplied=EXTRASAMPLE.ASSOCALPHA in directory.extra_samples,
        preview=preview,
        inverted=directory.photometric == PHOTOMETRIC.MINISWHITE,
    )
