"""The file formats: their names, their signatures, what reads them, and what they can hold."""

import os
from importlib.util import find_spec
from pathlib import Path, PurePath
from typing import NamedTuple

from sosboost.errors import UsageError, import_extra

DEFAULT_MAX_PIXELS = 1_000_000_000


_WITH_ALPHA = ("gray", "RGB", "gray with alpha", "RGB with alpha")


class Capacity(NamedTuple):
    """What a format can be given to write."""

    metadata: tuple[str, ...] = ()  # fields of `Metadata`
    dtypes: tuple[str, ...] | None = ("uint8",)  # None is any
    colours: tuple[str, ...] = _WITH_ALPHA
    pages: bool = True
    side: int = 2**31 - 1
    for_viewing: bool = True  # white is always the type's maximum
    any_white: bool = False  # unless the file states another
    lossy: bool = False  # as it is usually written
    linear: bool = False  # viewers take its values for linear light


class Format(NamedTuple):
    suffixes: str  # the first is the usual one
    signature: bytes = b""  # a pattern for the start of the file
    capacity: Capacity = Capacity()
    written_as: str = ""  # the suffix of the output, if the format itself cannot be written
    extra: str = ""
    library: str = ""  # that the extra installs
    module: str = ""  # in this package; by default, the format's name
    sidecars: str = ""  # what follows its stem in the names of files that describe it
    common: bool = False  # it never gives way to another format when a folder holds both
    isolated: bool = False  # its codec runs in a process of its own, as bad data can crash it
    streamed: bool = False  # it is read and written a part at a time
    gzipped: bool = False  # its own libraries also read it compressed
    by_suffix: bool = False  # a file of it need not have a signature
    may_hold_no_picture: bool = False  # its module has `content_if_no_picture`

    @property
    def is_installed(self) -> bool:
        return not self.library or find_spec(self.library) is not None


_PHOTO = ("icc", "exif", "xmp")
_STILL = (*_PHOTO, "resolution", "text")
_UP_TO_16_BITS, _FLOATS = ("uint8", "uint16"), ("float16", "float32")
_PLAIN = Capacity(colours=("gray", "RGB"), pages=False, side=65_535)
_VOLUME = Capacity(dtypes=None, colours=("gray",), for_viewing=False)

# A file is of the first format whose signature it has.
TABLE = {
    "png": Format(
        ".png .apng",
        rb"\x89PNG\r\n\x1a\n",
        Capacity((*_STILL, "durations"), _UP_TO_16_BITS, side=1_000_000),
        sidecars=".pgw .png.aux.xml",
        common=True,
    ),
    "tiff": Format(
        ".tif .tiff .btf .tf8",
        rb"II[*+]\0|MM\0[*+]",
        Capacity((*_STILL, "calibration"), None, (*_WITH_ALPHA, "CMYK"), for_viewing=False),
        sidecars=".tfw .prj .tif.aux.xml .tif.msk",
        common=True,
        streamed=True,
        may_hold_no_picture=True,
    ),
    "jpeg": Format(
        ".jpg .jpeg .jpe .jfif .mpo",
        rb"\xff\xd8\xff",
        Capacity(_STILL, colours=("gray", "RGB", "CMYK"), pages=False, side=65_500, lossy=True),
        sidecars=".jgw .jpg.aux.xml",
        common=True,
    ),
    "webp": Format(
        ".webp", rb"RIFF....WEBP", Capacity((*_PHOTO, "durations"), side=16_383), common=True
    ),
    "bmp": Format(
        ".bmp",
        rb"BM.{12}[\x0c\x28\x34\x38\x40\x6c\x7c]\0\0\0",
        Capacity(("icc", "resolution"), pages=False),
        common=True,
    ),
    "gif": Format(".gif", rb"GIF8[79]a", Capacity(("text", "durations"), side=65_535), common=True),
    "pnm": Format(
        ".pnm .pgm .ppm .pbm",
        rb"P[1-6]\s*[\s#]\s*(#|\d|(?<=#))",
        # Most programs read only the first image of a PNM file.
        Capacity(("text",), _UP_TO_16_BITS, ("gray", "RGB"), pages=False, any_white=True),
        common=True,
    ),
    "npy": Format(
        ".npy",
        rb"\x93NUMPY",
        _VOLUME._replace(colours=("gray", "RGB", "RGB with alpha")),
        common=True,
        streamed=True,
    ),
    "fits": Format(
        ".fits .fit .fts .fits.fz .fz .fits.gz .fit.gz",
        rb"SIMPLE  =",
        _VOLUME,
        extra="astronomy",
        library="astropy",
        streamed=True,
        gzipped=True,
        may_hold_no_picture=True,
    ),
    "nifti": Format(
        ".nii .nii.gz",
        rb".{344}n\+1\0|....n\+2\0",
        _VOLUME._replace(side=32_767),
        extra="medical",
        library="nibabel",
        sidecars=".json .bval .bvec",
        streamed=True,
        gzipped=True,
        may_hold_no_picture=True,
    ),
    "dicom": Format(
        ".dcm .dicom",
        rb".{128}DICM",
        _VOLUME._replace(dtypes=()),  # only its own files, in their own type
        extra="medical",
        library="pydicom",
        isolated=True,
        by_suffix=True,
        may_hold_no_picture=True,
    ),
    "mrc": Format(
        ".mrc .mrcs .mrc.gz .map .map.gz .rec .st",
        rb".{208}MAP[ \0][\x44\x11\0][\x44\x41\x11\0]",
        _VOLUME._replace(dtypes=("int8", "int16", *_UP_TO_16_BITS, *_FLOATS)),
        extra="microscopy",
        library="mrcfile",
        sidecars=".mrc.mdoc .st.mdoc .tlt .rawtlt",
        streamed=True,
        gzipped=True,
        by_suffix=True,
    ),
    "zarr": Format(
        ".ome.zarr .zarr",
        capacity=_VOLUME._replace(metadata=("calibration",), colours=("gray", "RGB")),
        extra="zarr",
        library="zarr",
        module="ome_zarr",
        streamed=True,
        may_hold_no_picture=True,
    ),
    "avif": Format(
        ".avif",
        rb"....ftyp(.{4}){0,8}avi[fs]",
        Capacity((*_PHOTO, "durations", "colour_codes"), side=65_536, lossy=True),
        isolated=True,
    ),
    "heic": Format(
        ".heic .heif .hif",
        rb"....ftyp(hei[cxms]|hev[cxms]|m[is]f1)",
        Capacity((*_PHOTO, "colour_codes"), side=32_768, lossy=True),
        extra="heic",
        library="pillow_heif",
        isolated=True,
    ),
    "jxl": Format(
        ".jxl",
        rb"\xff\x0a|\0\0\0\x0cJXL ",
        Capacity(_PHOTO, (*_UP_TO_16_BITS, "float32"), pages=False, any_white=True),
        extra="jxl",
        library="pyjpegxl",
        isolated=True,
    ),
    "jpeg2000": Format(
        ".jp2 .j2k .j2c .jpc .jpf .jpx",
        rb"\xff\x4f\xff\x51|\0\0\0\x0cjP  ",
        Capacity(_PHOTO, _UP_TO_16_BITS, pages=False, any_white=True),
        sidecars=".j2w .jp2.aux.xml",
        isolated=True,
    ),
    "exr": Format(
        ".exr",
        rb"\x76\x2f\x31\x01",
        Capacity(("linear",), _FLOATS, pages=False, linear=True),
        extra="photo",
        library="OpenEXR",
        isolated=True,
        may_hold_no_picture=True,
    ),
    "pfm": Format(".pfm", rb"P[Ff]\s+\d", _PLAIN._replace(dtypes=("float32",))),
    "radiance": Format(
        ".hdr",
        rb"#\?(RADIANCE|RGBE)",
        _PLAIN._replace(dtypes=("float32",), colours=("RGB",), linear=True),
    ),
    "qoi": Format(".qoi", rb"qoif", _PLAIN._replace(colours=_WITH_ALPHA), module="other"),
    "sgi": Format(
        ".sgi",
        rb"\x01\xda[\0\x01][\x01\x02]\0[\x01-\x03]",
        _PLAIN._replace(colours=("gray", "RGB", "RGB with alpha")),
        module="other",
    ),
    "tga": Format(
        ".tga", capacity=_PLAIN._replace(colours=_WITH_ALPHA), module="other", by_suffix=True
    ),
    "pcx": Format(".pcx", capacity=_PLAIN, module="other", by_suffix=True),
    "czi": Format(
        ".czi",
        rb"ZISRAWFILE",
        written_as=".ome.tif",
        extra="czi",
        library="pylibCZIrw",
        isolated=True,
    ),
    "nd2": Format(
        ".nd2",
        rb"\xda\xce\xbe\x0a",
        written_as=".ome.tif",
        extra="microscopy",
        library="nd2",
        isolated=True,
    ),
    "lif": Format(
        ".lif",
        rb"p\0\0\0....\*....<\0",
        written_as=".ome.tif",
        extra="microscopy",
        library="liffile",
    ),
    # It is only written. A DNG is read as raw, whose row therefore follows with the same suffix.
    "dng": Format(
        ".dng",
        capacity=Capacity(_PHOTO, ("uint16",), ("gray", "RGB"), pages=False),
        extra="photo",
        library="rawpy",
        module="raw",
    ),
    "raw": Format(
        ".dng .nef .nrw .cr2 .cr3 .crw .arw .sr2 .srf .pef .srw .3fr .erf .kdc .dcr .mef .mos "
        ".iiq .orf .rw2 .raf .x3f .mrw",
        rb"II\*\0....CR\x02|....ftypcrx |II\x1a\0\0\0HEAPCCDR|"
        rb"IIR[OS]|MMOR|IIU\0|FUJIFILMCCD-RAW|FOVb|\0MRM",
        written_as=".tif",
        extra="photo",
        library="rawpy",
        sidecars=".xmp",
        isolated=True,
        by_suffix=True,
    ),
    "other": Format(
        ".psd .dds .ico .cur .icns .ras .xbm .xpm .blp .dcx .dib .fli .flc .ftc .ftu .gbr .im "
        ".msp .pcd .pxr .spi .spe .bsdf .npz",
        rb"8BPS\0\x01",
        written_as=".tif",
        by_suffix=True,
    ),
}
FORMATS = tuple(name for name, format in TABLE.items() if not format.written_as)
"""Those that can be written."""
COMMON = tuple(name for name, format in TABLE.items() if format.common)

_BY_SUFFIX = {suffix: name for name, one in TABLE.items() for suffix in one.suffixes.split()}
_WRITTEN_BY_SUFFIX = {suffix: name for name in FORMATS for suffix in TABLE[name].suffixes.split()}
# Files that are no images have these too: source maps, ENVI headers, archives.
_VAGUE = {".map", ".map.gz", ".rec", ".st", ".hdr", ".fit", ".fz", ".dcr", ".mos"}


def format_named(text: str) -> str:
    """The canonical name of a format to write, which a user gave by name or extension."""
    name = text.lower().removeprefix(".")
    name = _WRITTEN_BY_SUFFIX.get(f".{name}", name)
    if name not in FORMATS:
        raise UsageError(f"unknown format {text!r}: choose from {', '.join(FORMATS)}")
    return name


def known_suffix(path: PurePath) -> str:
    """The end of a name that tells a format, such as .png or .nii.gz, in lower case."""
    ends = "".join(path.suffixes[-2:]).lower(), path.suffix.lower()
    return next((end for end in ends if end in _BY_SUFFIX), "")


def format_of_suffix(path: PurePath, *, certain: bool = False) -> str | None:
    """With `certain`, only if files of other kinds do not use the suffix."""
    suffix = known_suffix(path)
    return None if certain and suffix in _VAGUE else _BY_SUFFIX.get(suffix)


def format_to_write(path: PurePath, *, certain: bool = False) -> str | None:
    """As `format_of_suffix`, among the formats that can be written."""
    is_known = format_of_suffix(path, certain=certain)
    return _WRITTEN_BY_SUFFIX.get(known_suffix(path)) if is_known else None


def sidecars_of(path: Path, format: str) -> list[str]:
    """The names of the files beside this one that describe it, such as a map's world file."""
    stem = path.name[: len(path.name) - len(known_suffix(path) or path.suffix)]
    names = [stem + end for end in TABLE[format].sidecars.split()]
    return [name for name in names if os.path.isfile(path.parent / name)]  # noqa: PTH113 - it never raises


def suffix_for(format: str) -> str:
    return TABLE[format].written_as or TABLE[format].suffixes.split()[0]


def require_library(format: str) -> None:
    """Raise a UsageError that names the pip command, if the format's extra is missing."""
    if TABLE[format].library:
        import_extra(TABLE[format].library, TABLE[format].extra, format.upper())
