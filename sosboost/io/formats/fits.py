"""FITS, through astropy. Each HDU that holds a picture is one stack; all others are copied."""

import warnings
from io import BytesIO
from math import prod
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from astropy.io import fits

from sosboost.io.formats.intensities import intensities_among
from sosboost.io.formats.refusals import no_picture
from sosboost.io.formats.scaling import Scaling
from sosboost.io.picture import Header, Metadata, Options, Page, Picture, Series

# A standing filter, since catch_warnings is not safe in threads. Real damage is an error below.
warnings.filterwarnings("ignore", module=r"astropy\.")

_BLOCK = 2880
_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_CARD = 80
_NAMING_KEYS = ("HDUCLAS2", "EXTTYPE")  # where ESO and Rubin say what an HDU holds
# The standard allows only printable ASCII in a header, and astropy writes nothing else.
_PRINTABLE = bytes(32 if code < 32 else code if code < 127 else ord("?") for code in range(256))


class Unit(NamedTuple):
    """One HDU."""

    header: fits.Header
    scaling: Scaling | None = None  # None if it is copied
    data: bytes = b""  # with its padding, if it is copied
    tiling: dict[str, Any] | None = None  # astropy's settings, if it is compressed


def _open(file: BinaryIO, **options: bool) -> fits.HDUList:
    return fits.open(file, do_not_scale_image_data=True, uint=False, memmap=False, **options)


def _is_image(hdu: Any) -> bool:
    return bool(hdu.is_image and len(hdu.shape) >= 2 and prod(hdu.shape))


def _pictures_in(hdus: fits.HDUList) -> list[int]:
    names = {
        at: [*(str(hdu.header.get(key, "")) for key in _NAMING_KEYS), hdu.name.upper()]
        for at, hdu in enumerate(hdus)
        if _is_image(hdu)
    }
    return intensities_among(names)


def content_if_no_picture(file: BinaryIO) -> str:
    return _other_content(_open(file))


def _other_content(hdus: fits.HDUList) -> str:
    if _pictures_in(hdus):
        return ""
    arrays = ", ".join(dict.fromkeys(hdu.name for hdu in filter(_is_image, hdus)))
    return f"data ({arrays})" if arrays else "tables, spectra or headers"


def read(file: BinaryIO, max_pixels: int) -> Picture:
    hdus = _open(file)
    if content := _other_content(hdus):
        raise no_picture(content)
    chosen = _pictures_in(hdus)
    Header("fits", [_declared(hdus[at]) for at in chosen]).check(max_pixels)
    file.seek(0)
    data, mended = _with_printable_headers(file.read())
    hdus, plain = _open(BytesIO(data)), _open(BytesIO(data), disable_image_compression=True)
    metadata = Metadata(native=["the FITS headers"])
    if mended:
        metadata.notes.append(f"characters that FITS forbids were replaced in {', '.join(mended)}")
    units, series, end = list[Unit](), list[Series](), 0
    for hdu, stored in zip(hdus, plain, strict=True):
        start, size = stored.fileinfo()["datLoc"], stored.fileinfo()["datSpan"]
        end = start + size
        if start + stored.size > len(data):
            raise ValueError("it ends too early")
        if stored.verify_datasum() == 0:
            metadata.notes.append(f"the data of HDU {len(units)} did not match its checksum")
        if len(units) not in chosen:
            units.append(Unit(stored.header, data=data[start:end].ljust(size, b"\0")))
            if _is_image(hdu):
                metadata.data.append(hdu.name or f"HDU {len(units) - 1}")
            elif size:
                metadata.native.append(f"the HDU {hdu.name or len(units) - 1}")
            continue
        header = hdu.header.copy()
        scaling = _scaling_in(header)
        pixels = scaling.values(hdu.data).reshape(-1, *hdu.shape[-2:], 1)
        first = sum(len(one.pixels) for one in series)
        positions = range(first, first + len(pixels))
        series.append(Series(pixels, "gray", positions=positions, no_data=scaling.no_data))
        series[-1].grid = hdu.shape[:-2]
        units.append(Unit(header, scaling, tiling=_tiling_of(hdu)))
    if data.startswith(b"XTENSION"[: max(len(data) - end, 1)], end):
        raise ValueError("it ends too early")
    metadata.note_trailing(data[end:])
    scaled = any(unit.scaling and unit.scaling.is_fractional for unit in units)
    return Picture("fits", series, metadata, units, is_photo=False, scaled=scaled)


def _with_printable_headers(data: bytes) -> tuple[bytes, list[str]]:
    """The file with a space for each tab and ? for other such bytes, and the cards that changed."""
    keywords = []
    for hdu in _open(BytesIO(data), disable_image_compression=True):
        start, end = hdu.fileinfo()["hdrLoc"], hdu.fileinfo()["datLoc"]
        header, mended = data[start:end], data[start:end].translate(_PRINTABLE)
        if mended != header:
            data = data[:start] + mended + data[end:]
            cards = (slice(at, at + _CARD) for at in range(0, len(header), _CARD))
            changed = (mended[card] for card in cards if mended[card] != header[card])
            keywords += [card[:8].decode().strip() for card in changed]
    return data, [keyword for keyword in dict.fromkeys(keywords) if keyword not in ("", "END")]


def _declared(hdu: Any) -> tuple[tuple[int, ...], np.dtype]:
    return (prod(hdu.shape[:-2]), *hdu.shape[-2:], 1), _scaling_in(hdu.header).value_type


def _scaling_in(header: fits.Header) -> Scaling:
    blank = header.get("BLANK") if header["BITPIX"] > 0 else None
    return Scaling(
        np.dtype(_TYPES[header["BITPIX"]]),
        header.get("BSCALE") or 1,
        header.get("BZERO", 0),
        blank if isinstance(blank, int) else None,
    )


def _tiling_of(hdu: Any) -> dict[str, Any] | None:
    if not isinstance(hdu, fits.CompImageHDU):
        return None
    return {"compression_type": hdu.compression_type, "tile_shape": tuple(map(int, hdu.tile_shape))}


def write(picture: Picture, pages: list[Page], target: BinaryIO, options: Options) -> list[str]:
    by_series: dict[int, list[Page]] = {}
    for page in pages:
        by_series.setdefault(id(page.series) if picture.layout else 0, []).append(page)
    groups, notes = iter(by_series.values()), list[str]()
    for unit in picture.layout or [_plain_unit(pages)]:
        header, data, scaling = unit.header.copy(), unit.data, unit.scaling
        if scaling or "SIMPLE" in header:
            header.add_history(options.history.encode("ascii", "replace").decode())
        if scaling:
            own = next(groups)
            if picture.retyped_by is not None or not picture.layout:
                scaling = _restate(header, own[0].series)
            stored = np.stack([scaling.stored(page.pixels()) for page in own], dtype=scaling.dtype)
            if unit.tiling:
                header, data = _compress(header, stored, unit.tiling, notes)
            else:
                data = stored.tobytes() + bytes(-stored.nbytes % _BLOCK)
        target.writelines([_with_checksums(header, data), data])
    return notes


def _plain_unit(pages: list[Page]) -> Unit:
    pixels = pages[0].series.pixels
    shape = (len(pages),) * (len(pages) > 1) + pixels.shape[1:3]
    header = fits.PrimaryHDU(np.broadcast_to(np.uint8(0), shape)).header
    return Unit(header, Scaling(pixels.dtype))


def _restate(header: fits.Header, series: Series) -> Scaling:
    """Make the header describe this series' type, and return how that type is stored."""
    dtype = series.pixels.dtype
    bits = dtype.itemsize * 8
    header["BITPIX"] = -max(bits, 32) if dtype.kind == "f" else bits
    stored = np.dtype(_TYPES[header["BITPIX"]])
    for key in ("BSCALE", "BZERO", "BLANK", "DATAMIN", "DATAMAX"):
        header.remove(key, ignore_missing=True)
    if dtype.kind != stored.kind:
        header["BSCALE"], header["BZERO"] = 1, 2 ** (bits - 1) * (1 if dtype.kind == "u" else -1)
    if series.no_data and dtype.kind != "f":
        header["BLANK"] = int(series.no_data[0]) - header.get("BZERO", 0)
    return _scaling_in(header)


def _compress(
    header: fits.Header, stored: np.ndarray, tiling: dict[str, Any], notes: list[str]
) -> tuple[fits.Header, bytes]:
    """The header and the data of the table that holds an image's tiles, without loss."""
    method = tiling["compression_type"]
    # Other methods quantise floats, and astropy puts uncompressed tiles where CFITSIO finds none.
    if method == "NOCOMPRESS" or (stored.dtype.kind == "f" and not method.startswith("GZIP")):
        notes.append(f"{method} was replaced by lossless GZIP_2")
        tiling = tiling | {"compression_type": "GZIP_2"}
    shape = [header[f"NAXIS{axis}"] for axis in range(header["NAXIS"], 0, -1)]
    exact = {"quantize_level": 0} if stored.dtype.kind == "f" else {}
    hdu = fits.CompImageHDU(stored.reshape(shape), header, **tiling, **exact)
    buffer = BytesIO()
    fits.HDUList([fits.PrimaryHDU(), hdu]).writeto(buffer, output_verify="ignore")
    data = buffer.getvalue()
    table = _open(BytesIO(data), disable_image_compression=True)[1]
    for key in ("BSCALE", "BZERO", "BLANK"):  # astropy takes new data for unscaled
        if key in header:
            table.header[key] = header[key]
    for key in ("ZHECKSUM", "ZDATASUM"):
        table.header.remove(key, ignore_missing=True)
    return table.header, data[table.fileinfo()["datLoc"] :]


def _with_checksums(header: fits.Header, data: bytes) -> bytes:
    before = b"" if "SIMPLE" in header else fits.PrimaryHDU().header.tostring().encode()
    stream = BytesIO(before + header.tostring().encode() + data)
    hdu = _open(stream, disable_image_compression=True)[1 if before else 0]
    hdu.add_checksum(when="of the denoised file")  # in place of the time, so that runs agree
    return hdu.header.tostring().encode()
