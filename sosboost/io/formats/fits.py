"""FITS, through astropy. Each HDU that holds a picture is one stack; all others are copied."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from io import SEEK_END, BytesIO
from itertools import product
from math import prod
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from astropy.io import fits

from sosboost.compute.frames import Frames, Shelf, Stack, mapped, stored_in
from sosboost.compute.windows import Window, is_wide
from sosboost.io.formats.fits_checksums import checksum, with_checksums
from sosboost.io.formats.intensities import intensities_among
from sosboost.io.formats.refusals import no_picture
from sosboost.io.formats.scaling import Scaling
from sosboost.io.picture import Header, Metadata, Options, Page, Picture, Series, TooManyPixels

# A standing filter, since catch_warnings is not safe in threads. Real damage is an error below.
warnings.filterwarnings("ignore", module=r"astropy\.")

_BLOCK = 2880
_PIECE = _BLOCK << 12  # Bytes that are read at once.
_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_CARD = 80
_UNMARKED = "its three planes were taken for gray frames; CTYPE3 = 'RGB' would mark them as colour"
_NAMING_KEYS = ("HDUCLAS2", "EXTTYPE")  # where ESO and Rubin say what an HDU holds
# The standard allows only printable ASCII in a header, and astropy writes nothing else.
_PRINTABLE = bytes(32 if code < 32 else code if code < 127 else ord("?") for code in range(256))


class Unit(NamedTuple):
    """One HDU."""

    header: fits.Header
    scaling: Scaling | None = None  # None if it is copied
    data: Iterable[bytes] = ()  # in pieces, with its padding, if it is copied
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


def _chosen_in(hdus: fits.HDUList) -> list[int]:
    if content := _other_content(hdus):
        raise no_picture(content)
    return _pictures_in(hdus)


def read_header(file: BinaryIO) -> Header:
    hdus = _open(file)
    return Header("fits", [_declared(hdus[at]) for at in _chosen_in(hdus)])


def read(file: BinaryIO, max_pixels: int) -> Picture:
    hdus = _open(file)
    chosen = _chosen_in(hdus)
    _check_size([hdus[at] for at in chosen], max_pixels)
    file.seek(0)
    places = [(hdu.fileinfo(), hdu.size) for hdu in _open(file, disable_image_compression=True)]
    metadata, length = Metadata(native=["the FITS headers"]), file.seek(0, SEEK_END)
    units, series, mended, end = list[Unit](), list[Series](), list[str](), 0
    for at, (hdu, (place, size)) in enumerate(zip(hdus, places, strict=True)):
        start, end = place["datLoc"], place["datLoc"] + place["datSpan"]
        if start + size > length:
            raise ValueError("it ends too early")
        file.seek(place["hdrLoc"])
        cards = _printable(file.read(start - place["hdrLoc"]), mended)
        header, data = fits.Header.fromstring(cards), partial(_pieces, file, start, end)
        if "DATASUM" in header and str(header["DATASUM"]).strip().lstrip("0") != (
            str(checksum(data())).lstrip("0")
        ):
            metadata.notes.append(f"the data of HDU {at} did not match its checksum")
        if at not in chosen:
            units.append(Unit(header, data=Shelf(data())))
            name = str(header.get("EXTNAME", "" if at else "PRIMARY"))
            if _is_image(hdu):
                metadata.data.append(name or f"HDU {at}")
            elif end > start:
                metadata.native.append(f"the HDU {name or at}")
            continue
        shape, tiling = _planes_of(hdu), _tiling_of(hdu)
        if tiling:
            primary = fits.PrimaryHDU().header.tostring().encode()
            unpacked = _open(BytesIO(b"".join([primary, cards, *data()])))[1]
            header = unpacked.header.copy()
        scaling = _scaling_in(header)
        stored: Stack = (
            unpacked.data.reshape(shape) if tiling else stored_in(file, start, shape, scaling.dtype)
        )
        first = sum(len(one.pixels) for one in series)
        one = _series_of(hdu, mapped(scaling.values, stored))
        one.positions, one.no_data = range(first, first + len(one.pixels)), scaling.no_data
        series.append(one)
        if len(one.pixels) == 3 and _UNMARKED not in metadata.notes:
            metadata.notes.append(_UNMARKED)
        units.append(Unit(header, scaling, tiling=tiling))
    if keywords := [keyword for keyword in dict.fromkeys(mended) if keyword not in ("", "END")]:
        replaced = f"characters that FITS forbids were replaced in {', '.join(keywords)}"
        metadata.notes.insert(0, replaced)
    file.seek(end)
    trailing = file.read()
    if trailing.startswith(b"XTENSION"[: max(len(trailing), 1)]):
        raise ValueError("it ends too early")
    metadata.note_trailing(trailing)
    scaled = any(unit.scaling and unit.scaling.is_fractional for unit in units)
    return Picture("fits", series, metadata, units, is_photo=False, scaled=scaled)


def _check_size(images: list[Any], max_pixels: int) -> None:
    """Compressed images are held whole. Of the others a plane is, or a row if the plane is wide."""
    compressed = sum(prod(hdu.shape) for hdu in images if _tiling_of(hdu))
    planes = (hdu.shape[-2:] for hdu in images)
    held = max(compressed, *(size[1] if is_wide(*size) else prod(size) for size in planes))
    if held > max_pixels:
        raise TooManyPixels(held, max_pixels, Header("fits", list(map(_declared, images))))


def _pieces(file: BinaryIO, start: int, end: int) -> Iterator[bytes]:
    """Some writers leave out the padding at the end of the file, so it is made up."""
    for offset in range(start, end, _PIECE):
        file.seek(offset)
        size = min(_PIECE, end - offset)
        yield file.read(size).ljust(size, b"\0")


def _printable(header: bytes, mended: list[str]) -> bytes:
    """A space for each tab and ? for other such bytes. The cards that change join `mended`."""
    printable = header.translate(_PRINTABLE)
    cards = (slice(at, at + _CARD) for at in range(0, len(header), _CARD))
    changed = (printable[card] for card in cards if printable[card] != header[card])
    mended += [card[:8].decode().strip() for card in changed]
    return printable


def _planes_of(hdu: Any) -> tuple[int, ...]:
    return (prod(hdu.shape[:-2]), *hdu.shape[-2:], 1)


def _is_rgb(hdu: Any) -> bool:
    """The standard knows no colour, but astronomers' programs agree on these two marks."""
    marks = (str(hdu.header.get(key, "")).strip().upper() for key in ("CTYPE3", "COLORSPC"))
    return len(hdu.shape) == 3 and hdu.shape[0] == 3 and "RGB" in marks


def _declared(hdu: Any) -> tuple[tuple[int, ...], np.dtype]:
    shape = (1, *hdu.shape[-2:], 3) if _is_rgb(hdu) else _planes_of(hdu)
    return shape, _scaling_in(hdu.header).value_type


def _series_of(hdu: Any, planes: Stack) -> Series:
    if not _is_rgb(hdu):
        return Series(planes, "gray", grid=hdu.shape[:-2])

    def read(_: int, window: Window) -> np.ndarray:
        return np.concatenate([planes[at, *window] for at in range(3)], axis=-1)

    frames = Frames(_declared(hdu)[0], planes.dtype, read)
    return Series(frames if isinstance(planes, Frames) else frames[:], "RGB")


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
        header, scaling = unit.header.copy(), unit.scaling
        data: Callable[[], Iterable[bytes]] = partial(iter, unit.data)
        if scaling or "SIMPLE" in header:
            header.add_history(options.history)
        if scaling:
            own = next(groups)
            if picture.retyped_by is not None or not picture.layout:
                scaling = _restate(header, own[0].series)
            data = partial(_stored, own, scaling)
            if unit.tiling:
                planes = [scaling.stored(page.pixels()) for page in own]
                stored = np.moveaxis(np.stack(planes, dtype=scaling.dtype), -1, 1)
                header, table = _compress(header, stored, unit.tiling, notes)
                data = partial(iter, [table])
        # The data is made twice, as its checksum comes before it and gzip cannot go back.
        target.write(with_checksums(header, checksum(data())))
        target.writelines(data())
    return notes


def _stored(pages: list[Page], scaling: Scaling) -> Iterator[bytes]:
    for page, sample in product(pages, range(pages[0].shape[-1])):  # Colours are planes too.
        yield from (scaling.stored(band[..., sample]).tobytes() for band in page.bands())
    yield bytes(-len(pages) * prod(pages[0].shape) * scaling.dtype.itemsize % _BLOCK)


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
