"""The file formats: their names, their signatures, and what reads them."""

import os
from importlib.util import find_spec
from pathlib import Path, PurePath
from typing import NamedTuple

from sosboost.errors import UsageError, import_extra

DEFAULT_MAX_PIXELS = 1_000_000_000


class Format(NamedTuple):
    suffixes: str  # the first is the usual one
    signature: bytes = b""  # a pattern for the start of the file; if empty, the suffix decides
    extra: str = ""
    library: str = ""  # that the extra installs
    module: str = ""  # in this package; by default, the format's name
    written_as: str = ""  # the suffix of the output, if the format itself cannot be written
    isolated: bool = False  # its codec runs in a process of its own, as bad data can crash it
    sidecars: str = ""  # what follows its stem in the names of files that describe it

    @property
    def is_installed(self) -> bool:
        return not self.library or find_spec(self.library) is not None


# These never give way to another format when a folder holds both.
COMMON = {
    "png": Format(".png .apng", rb"\x89PNG\r\n\x1a\n", sidecars=".pgw .png.aux.xml"),
    "tiff": Format(
        ".tif .tiff .btf .tf8", rb"II[*+]\0|MM\0[*+]", sidecars=".tfw .prj .tif.aux.xml .tif.msk"
    ),
    "jpeg": Format(".jpg .jpeg .jpe .jfif .mpo", rb"\xff\xd8\xff", sidecars=".jgw .jpg.aux.xml"),
    "webp": Format(".webp", rb"RIFF....WEBP"),
    "bmp": Format(".bmp", rb"BM.{12}[\x0c\x28\x34\x38\x40\x6c\x7c]\0\0\0"),
    "gif": Format(".gif", rb"GIF8[79]a"),
    "pnm": Format(".pnm .pgm .ppm .pbm", rb"P[1-6]\s*[\s#]\s*(#|\d|(?<=#))"),
    "npy": Format(".npy", rb"\x93NUMPY"),
}
_SPECIAL = {
    "fits": Format(
        ".fits .fit .fts .fits.fz .fz .fits.gz .fit.gz", rb"SIMPLE  =", "astronomy", "astropy"
    ),
    "nifti": Format(
        ".nii .nii.gz",
        rb".{344}n\+1\0|....n\+2\0",
        "medical",
        "nibabel",
        sidecars=".json .bval .bvec",
    ),
    "dicom": Format(".dcm .dicom", rb".{128}DICM", "medical", "pydicom", isolated=True),
    "mrc": Format(
        ".mrc .mrcs .mrc.gz .map .map.gz .rec .st",
        rb".{208}MAP[ \0][\x44\x11\0][\x44\x41\x11\0]",
        "microscopy",
        "mrcfile",
        sidecars=".mrc.mdoc .st.mdoc .tlt .rawtlt",
    ),
    "zarr": Format(".ome.zarr .zarr", b"", "zarr", "zarr", module="ome_zarr"),
    "avif": Format(".avif", rb"....ftyp(.{4}){0,8}avi[fs]", isolated=True),
    "heic": Format(
        ".heic .heif .hif",
        rb"....ftyp(hei[cxms]|hev[cxms]|m[is]f1)",
        "heic",
        "pillow_heif",
        isolated=True,
    ),
    "jxl": Format(".jxl", rb"\xff\x0a|\0\0\0\x0cJXL ", "jxl", "pyjpegxl", isolated=True),
    "jpeg2000": Format(
        ".jp2 .j2k .j2c .jpc .jpf .jpx",
        rb"\xff\x4f\xff\x51|\0\0\0\x0cjP  ",
        isolated=True,
        sidecars=".j2w .jp2.aux.xml",
    ),
    "exr": Format(".exr", rb"\x76\x2f\x31\x01", "photo", "OpenEXR", isolated=True),
    "pfm": Format(".pfm", rb"P[Ff]\s+\d"),
    "radiance": Format(".hdr", rb"#\?(RADIANCE|RGBE)"),
    "qoi": Format(".qoi", rb"qoif", module="other"),
    "sgi": Format(".sgi", rb"\x01\xda[\0\x01][\x01\x02]\0[\x01-\x03]", module="other"),
    "tga": Format(".tga", module="other"),
    "pcx": Format(".pcx", module="other"),
    "czi": Format(
        ".czi", rb"ZISRAWFILE", "czi", "pylibCZIrw", written_as=".ome.tif", isolated=True
    ),
    "nd2": Format(
        ".nd2", rb"\xda\xce\xbe\x0a", "microscopy", "nd2", written_as=".ome.tif", isolated=True
    ),
    "lif": Format(".lif", rb"p\0\0\0....\*....<\0", "microscopy", "liffile", written_as=".ome.tif"),
    "raw": Format(
        ".dng .nef .nrw .cr2 .cr3 .crw .arw .sr2 .srf .pef .srw .3fr .erf .kdc .dcr .mef .mos "
        ".iiq .orf .rw2 .raf .x3f .mrw",
        rb"II\*\0....CR\x02|....ftypcrx |II\x1a\0\0\0HEAPCCDR|"
        rb"IIR[OS]|MMOR|IIU\0|FUJIFILMCCD-RAW|FOVb|\0MRM",
        "photo",
        "rawpy",
        written_as=".tif",
        isolated=True,
        sidecars=".xmp",
    ),
    "other": Format(
        ".psd .dds .ico .cur .icns .ras .xbm .xpm .blp .dcx .dib .fli .flc .ftc .ftu .gbr .im "
        ".msp .pcd .pxr .spi .spe .bsdf .npz",
        rb"8BPS\0\x01",
        written_as=".tif",
    ),
}
TABLE = COMMON | _SPECIAL
FORMATS = tuple(name for name, format in TABLE.items() if not format.written_as)
"""Those that can be written."""
STREAMED = ("tiff", "npy", "nifti", "mrc", "zarr", "fits")
"""Those that are read and written a part at a time."""

_BY_SUFFIX = {suffix: name for name, one in TABLE.items() for suffix in one.suffixes.split()}
# Files that are no images have these too: source maps, ENVI headers, archives.
_VAGUE = {".map", ".map.gz", ".rec", ".st", ".hdr", ".fit", ".fz", ".dcr", ".mos"}


def format_named(text: str) -> str:
    """The canonical name of a format to write, which a user gave by name or extension."""
    name = text.lower().removeprefix(".")
    name = _BY_SUFFIX.get(f".{name}", name)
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
