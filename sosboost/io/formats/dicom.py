"""DICOM, through pydicom. The output is a new, uncompressed instance, derived from the input."""

import hashlib
import re
import warnings
from collections.abc import Hashable
from copy import deepcopy
from dataclasses import replace
from typing import BinaryIO, NamedTuple

import numpy as np
import pydicom
from pydicom import Dataset, uid
from pydicom.pixels import apply_color_lut, get_decoder, pixel_array

from sosboost.compute.casting import is_no_data
from sosboost.errors import ImageError
from sosboost.io.formats import dicom_codecs
from sosboost.io.formats.refusals import no_picture, unsupported
from sosboost.io.formats.scaling import Scaling, common_scale, in_common_units
from sosboost.io.picture import Header, Metadata, Options, Page, Picture, Series

warnings.filterwarnings("ignore", module=r"pydicom\.")  # about values that break the standard
dicom_codecs.register()

_PIXEL_DATA = ("PixelData", "FloatPixelData", "DoubleFloatPixelData")
_LOSSY = (uid.JPEGBaseline8Bit, uid.JPEGExtended12Bit, uid.JPEGLSNearLossless)
_PALETTE = slice(0x00281100, 0x00281300)
_STALE = (
    "SmallestImagePixelValue",
    "LargestImagePixelValue",
    "SmallestPixelValueInSeries",
    "LargestPixelValueInSeries",
    "ExtendedOffsetTable",
    "ExtendedOffsetTableLengths",
    "EncapsulatedPixelDataValueTotalLength",
)
_SIGNATURES = ("DigitalSignaturesSequence", "MACParametersSequence")
_PICTURE_CLASSES = re.compile(r"(Image|Volume|Parametric Map) Storage")
_DATA_MODALITIES = {"RTDOSE": "radiation doses", "SEG": "a segmentation"}
_OVERLAY_GROUPS = range(0x6000, 0x6020, 2)
_OVERLAY_FRAMES, _OVERLAY_BITS, _OVERLAY_POSITION, _OVERLAY_DATA = 0x15, 0x100, 0x102, 0x3000


class Layout(NamedTuple):
    dataset: Dataset  # without its pixels
    scalings: list[Scaling]  # of each frame, if they differ


def content_if_no_picture(file: BinaryIO) -> str:
    return _other_content(pydicom.dcmread(file, stop_before_pixels=True, force=True))


def _other_content(header: Dataset) -> str:
    """Doses, segmentations and spectra have rows and columns too, so the class decides."""
    kind = uid.UID(header.get("SOPClassUID") or header.file_meta.get("MediaStorageSOPClassUID", ""))
    if content := _DATA_MODALITIES.get(str(header.get("Modality"))):
        return content
    if header.get("BitsAllocated") == 1:
        return "a mask of one bit a pixel"
    if kind.is_private:  # A vendor's own class may be a picture, and none is a damaged file.
        return "a vendor's data" if kind and "Rows" not in header else ""
    if not kind.is_valid or _PICTURE_CLASSES.search(kind.name):
        return ""
    return f"data of the class '{kind.name.removesuffix(' Storage')}'"


def place_in_series(file: BinaryIO) -> tuple[Hashable, float]:
    """What a slice shares with the others of its stack, and where it lies among them."""
    header = pydicom.dcmread(file, stop_before_pixels=True, force=True)
    facing, corner = header.get("ImageOrientationPatient"), header.get("ImagePositionPatient")
    facing = tuple(round(float(each), 2) for each in facing or ())
    stack = header.SeriesInstanceUID, str(header.get("EchoNumbers")), facing
    if header.get("InstanceNumber") is None and facing and corner:
        return stack, float(np.cross(facing[:3], facing[3:]) @ np.array(corner, float))
    return stack, float(header.InstanceNumber)


def read_header(file: BinaryIO) -> Header:
    return _header_of(pydicom.dcmread(file, stop_before_pixels=True, force=True))


def read(file: BinaryIO, max_pixels: int) -> Picture:
    header = pydicom.dcmread(file, stop_before_pixels=True, force=True)
    _header_of(header).check(max_pixels)
    frames = _frame_count(header)
    _check_supported(header)
    file.seek(0)
    dataset = pydicom.dcmread(file, force=True)
    dataset.buffer = None  # The dataset outlives the file.
    if "TransferSyntaxUID" not in dataset.file_meta:
        implicit, little = dataset.original_encoding
        explicit = uid.ExplicitVRLittleEndian if little else uid.ExplicitVRBigEndian
        dataset.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian if implicit else explicit
    stored = pixel_array(dataset)
    if stored.size != frames * dataset.Rows * dataset.Columns * dataset.SamplesPerPixel:
        raise ValueError(f"it does not hold the {frames} frames that it declares")
    if dataset.PhotometricInterpretation == "PALETTE COLOR":
        stored = _without_palette(stored, dataset)
    pixels = stored.astype(stored.dtype.newbyteorder("="), copy=False)
    series = _series_of(pixels.reshape(frames, dataset.Rows, dataset.Columns, -1), dataset)
    metadata = Metadata(native=["the DICOM attributes (geometry, rescaling and window)"])
    if _move_overlays(dataset, frames):
        metadata.notes.append("the overlay in its pixels' unused bits was moved to Overlay Data")
    dataset[_pixel_keyword(dataset)].value = b""
    if any(keyword in dataset for keyword in _SIGNATURES):
        metadata.lost.append("its digital signatures, which vouch for the old pixels")
    series, scalings = _in_one_scale(series, _rescales_in(dataset, frames))
    layout = Layout(dataset, scalings)
    return Picture("dicom", [series], metadata, layout, is_photo=False, scaled=bool(scalings))


def _frame_count(header: Dataset) -> int:
    return int(header.get("NumberOfFrames") or 1)


def _header_of(header: Dataset) -> Header:
    if content := _other_content(header):
        raise no_picture(content)
    if "Rows" not in header:
        raise ImageError("it holds no image, or it ends too early")
    if header.PhotometricInterpretation == "PALETTE COLOR":
        samples, dtype = 3, "u1"
    else:
        signed = header.get("PixelRepresentation")  # Floats have none.
        kind = "f" if signed is None and header.BitsAllocated >= 32 else "i" if signed else "u"
        samples, dtype = header.SamplesPerPixel, f"{kind}{-(-header.BitsAllocated // 8)}"
    shape = (_frame_count(header), header.Rows, header.Columns, samples)
    return Header("dicom", [(shape, dtype)])


def _check_supported(header: Dataset) -> None:
    if syntax := header.file_meta.get("TransferSyntaxUID"):
        try:
            get_decoder(syntax)
        except NotImplementedError:
            way_out = "export it uncompressed from a DICOM viewer"
            raise unsupported(f"the transfer syntax '{syntax.name}'", way_out) from None
    bits, high = header.get("BitsStored"), header.get("HighBit")
    if bits and high and bits <= high < header.BitsAllocated and not _is_compressed(header):
        # pydicom would cut off the top bits of each value.
        raise unsupported("a High Bit above Bits Stored", "export it again from a DICOM viewer")


def _is_compressed(dataset: Dataset) -> bool:
    syntax = dataset.file_meta.get("TransferSyntaxUID")
    return bool(syntax and syntax.is_compressed)


def _move_overlays(dataset: Dataset, frames: int) -> bool:
    """Give each overlay that lies in an unused bit of the pixels an element of its own."""
    embedded = [
        group
        for group in _OVERLAY_GROUPS
        if (group, _OVERLAY_POSITION) in dataset
        and (group, _OVERLAY_DATA) not in dataset
        and (dataset[group, _OVERLAY_POSITION].value or 0) >= dataset.get("BitsStored", 64)
    ]
    for group in embedded:
        words = pixel_array(dataset, raw=True, correct_unused_bits=False)
        bits = np.packbits(words >> dataset[group, _OVERLAY_POSITION].value & 1, bitorder="little")
        data = np.pad(bits, (0, len(bits) % 2)).view("<u2")
        little = dataset.file_meta.TransferSyntaxUID.is_little_endian
        dataset.add_new(
            (group, _OVERLAY_DATA), "OW", (data if little else data.byteswap()).tobytes()
        )
        dataset.add_new((group, _OVERLAY_BITS), "US", 1)
        dataset.add_new((group, _OVERLAY_POSITION), "US", 0)
        if frames > 1:
            dataset.add_new((group, _OVERLAY_FRAMES), "IS", frames)
    return bool(embedded)


def _rescales_in(dataset: Dataset, frames: int) -> list[tuple[float, float]]:
    """The slope and the intercept of each frame."""
    shared = dataset.get("SharedFunctionalGroupsSequence") or [Dataset()]
    groups = dataset.get("PerFrameFunctionalGroupsSequence") or []
    rescales = []
    for group in groups if len(groups) == frames else [Dataset()] * frames:
        listed = (one.get("PixelValueTransformationSequence") for one in (group, shared[0]))
        holder = next(filter(None, listed), [dataset])[0]
        slope, intercept = holder.get("RescaleSlope"), holder.get("RescaleIntercept")
        try:
            rescales.append((float(slope or 1) or 1.0, float(intercept or 0)))
        except (TypeError, ValueError):  # The stored values can still be denoised.
            rescales.append((1.0, 0.0))
    return rescales


def _in_one_scale(
    series: Series, rescales: list[tuple[float, float]]
) -> tuple[Series, list[Scaling]]:
    """Frames that each have a slope of their own, as PET's do, cannot be compared as stored."""
    series.rescale, scalings = common_scale(series.pixels.dtype, rescales)
    if not scalings:
        return series, []
    missing = is_no_data(series.pixels, series.no_data)
    masked = missing if series.masked is None else missing | series.masked
    frames = np.stack(in_common_units(series.pixels, scalings))
    return replace(series, pixels=frames, white=None, no_data=(), masked=masked), scalings


def _pixel_keyword(dataset: Dataset) -> str:
    return next(keyword for keyword in _PIXEL_DATA if keyword in dataset)


def _without_palette(indices: np.ndarray, dataset: Dataset) -> np.ndarray:
    colours = apply_color_lut(indices, dataset)[..., :3]
    del dataset[_PALETTE]
    dataset.BitsAllocated, dataset.BitsStored, dataset.HighBit = 8, 8, 7
    dataset.PixelRepresentation = 0
    return (colours >> 8 if colours.max() > 255 else colours).astype(np.uint8)


def _series_of(pixels: np.ndarray, dataset: Dataset) -> Series:
    series = Series.of(pixels)
    series.inverted = dataset.PhotometricInterpretation == "MONOCHROME1"
    if pixels.dtype.kind != "f" and dataset.BitsStored < pixels.itemsize * 8:
        series.white = 2**dataset.BitsStored - 1 if pixels.dtype.kind == "u" else None
    prefix = {"float32": "Float", "float64": "DoubleFloat"}.get(pixels.dtype.name, "")
    padding = [dataset.get(f"{prefix}PixelPadding{end}") for end in ("Value", "RangeLimit")]
    # Some writers declare the value as unsigned although the pixels are signed.
    numbers = (value for value in padding if isinstance(value, int | float))
    limits = [np.array(value).astype(pixels.dtype).item() for value in numbers]
    series.no_data = tuple(limits)
    if len(limits) == 2:
        series.masked = ((pixels >= min(limits)) & (pixels <= max(limits)))[..., :1]
    return series


def write(picture: Picture, pages: list[Page], target: BinaryIO, options: Options) -> list[str]:
    dataset, notes = deepcopy(picture.layout.dataset), []
    syntax = dataset.file_meta.TransferSyntaxUID
    if syntax.is_compressed:
        notes.append(f"the output is uncompressed; the input had {syntax.name}")
        if syntax in _LOSSY:
            dataset.LossyImageCompression = "01"
        if dataset.pop("IconImageSequence", None):  # it can be compressed too
            notes.append("not kept: its icon")
        syntax = uid.ExplicitVRLittleEndian
    frames = [page.pixels() for page in pages]
    if scalings := picture.layout.scalings:
        frames = [one.stored(frame) for one, frame in zip(scalings, frames, strict=True)]
    pixels = np.stack(frames)
    if pixels.dtype.kind != "f":
        levels = 2 ** min(dataset.BitsStored, pixels.itemsize * 8)
        low = -levels // 2 if pixels.dtype.kind == "i" else 0
        pixels = pixels.clip(low, low + levels - 1)
    if pixels.shape[-1] == 3:
        dataset.SamplesPerPixel, dataset.PlanarConfiguration = 3, 0
        dataset.PhotometricInterpretation = "RGB"
    keyword = _pixel_keyword(dataset)
    if keyword == "PixelData":
        dataset.BitsAllocated = pixels.itemsize * 8
    kind = {"u": "OW", "i": "OW", "f": dataset[keyword].VR}[pixels.dtype.kind]
    data = pixels.astype(
        pixels.dtype.newbyteorder("<" if syntax.is_little_endian else ">")
    ).tobytes()
    dataset.add_new(keyword, "OB" if pixels.itemsize == 1 else kind, data + bytes(len(data) % 2))
    for stale in (*_STALE, *_SIGNATURES):
        dataset.pop(stale, None)
    _mark_as_derived(dataset, options.history, hashlib.sha256(data).hexdigest())
    dataset.file_meta.TransferSyntaxUID = syntax
    dataset.preamble = bytes(128)  # it may have been a TIFF header for the old pixels
    pydicom.dcmwrite(target, dataset, enforce_file_format=True)
    return notes


def _mark_as_derived(dataset: Dataset, history: str, digest: str) -> None:
    """The files of a series that are denoised in one way get one new series between them."""
    source = Dataset()
    source.ReferencedSOPClassUID = dataset.get("SOPClassUID")
    source.ReferencedSOPInstanceUID = instance = dataset.get("SOPInstanceUID", "")
    dataset.SourceImageSequence = [*(dataset.get("SourceImageSequence") or ()), source]
    earlier = dataset.get("DerivationDescription")
    dataset.DerivationDescription = (f"{earlier}; {history}" if earlier else history)[-1024:]
    series = dataset.get("SeriesInstanceUID", "")
    dataset.SeriesInstanceUID = uid.generate_uid(entropy_srcs=["series", series, history])
    dataset.SOPInstanceUID = uid.generate_uid(entropy_srcs=[instance, history, digest])
    dataset.file_meta.MediaStorageSOPInstanceUID = dataset.SOPInstanceUID
    dataset.ImageType = dataset.get("ImageType") or ["DERIVED", "SECONDARY"]
    for element in dataset.iterall():
        if element.keyword in ("ImageType", "FrameType"):
            element.value = ["DERIVED", *(element.value[1:] if element.VM > 1 else ["SECONDARY"])]
