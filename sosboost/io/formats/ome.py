"""Turn what a microscope vendor's reader gives into an OME-TIFF picture."""

import uuid
import zlib
from collections.abc import Iterator, Sequence
from io import BytesIO
from typing import Any, NamedTuple

import numpy as np
import tifffile

from sosboost.io.formats import tiff
from sosboost.io.formats.tiff.tags import STACK
from sosboost.io.picture import Metadata, Picture

_AXES = "TCZYXS"


class Scan(NamedTuple):
    name: str
    pixels: np.ndarray
    axes: Sequence[str]  # each axis other than OME's own is split into images
    micrometres: dict[str, float]  # a pixel's size along X, Y and Z
    channels: Sequence[str] = ()
    seconds: float | None = None  # between time points
    missing: np.ndarray | None = None  # where nothing was recorded; it broadcasts to the pixels


def picture_of(scans: list[Scan], vendor: str, max_pixels: int) -> Picture:
    # OME wants an identifier, and a random one would make each run's bytes differ.
    sums = [(scan.name, zlib.crc32(np.ascontiguousarray(scan.pixels).data)) for scan in scans]
    identity = {"UUID": uuid.uuid5(uuid.NAMESPACE_OID, repr(sums)).urn}
    buffer, big = BytesIO(), sum(scan.pixels.nbytes for scan in scans) > 2**31
    with tifffile.TiffWriter(buffer, ome=True, bigtiff=big) as writer:
        for scan in scans:
            for name, pixels in _images_in(scan, scan.pixels):
                colour = pixels.shape[-1] > 1
                metadata = identity | _metadata_of(scan, pixels.shape[1]) | {"Name": name}
                writer.write(
                    pixels if colour else pixels[..., 0],
                    photometric="rgb" if colour else "minisblack",
                    planarconfig="contig" if colour else None,
                    metadata=metadata | {"axes": _AXES if colour else _AXES[:-1]},
                )
    buffer.seek(0)
    picture = tiff.read(buffer, max_pixels)
    # All else that the reader found belongs to the TIFF made above, and not to the input.
    picture.metadata = Metadata(
        calibration=picture.metadata.calibration, images=picture.metadata.images
    )
    picture.metadata.native += [STACK] * bool(picture.metadata.images)
    picture.metadata.lost.append(
        f"{vendor}'s metadata, other than axes, pixel sizes and channel names"
    )
    if any(scan.missing is not None and scan.missing.any() for scan in scans):
        _mask(picture, scans)
    return picture


def _mask(picture: Picture, scans: list[Scan]) -> None:
    planes: list[np.ndarray] = []
    for scan in scans:
        missing = np.broadcast_to(
            False if scan.missing is None else scan.missing, scan.pixels.shape
        )
        for _, image in _images_in(scan, missing):
            planes += [image[at][..., :1] for at in np.ndindex(image.shape[:3])]
    for series in picture.series:
        series.masked = np.stack([planes[at] for at in series.positions])
    if empty := sum(bool(plane.all()) for plane in planes):
        picture.metadata.notes.append(f"{empty:,} of its planes were not recorded, and are zero")


def _images_in(scan: Scan, values: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Values that are shaped like the scan's, as arrays with the axes TCZYXS, and their names."""
    others = [axis for axis in scan.axes if axis not in set(_AXES)]
    axes = [*scan.axes, *(axis for axis in _AXES if axis not in scan.axes)]
    pixels = values[(..., *[None] * (len(axes) - len(scan.axes)))]
    pixels = pixels.transpose([axes.index(axis) for axis in (*others, *_AXES)])
    for index in np.ndindex(pixels.shape[: len(others)]):
        places = [f"{others[n]}={at}" for n, at in enumerate(index) if pixels.shape[n] > 1]
        yield " ".join([scan.name, *places]), pixels[index]


def _metadata_of(scan: Scan, channels: int) -> dict[str, Any]:
    sizes = {
        f"PhysicalSize{axis}": float(f"{size:.15g}")
        for axis, size in scan.micrometres.items()
        if size > 0
    }
    names = {"Channel": {"Name": list(scan.channels)}} if len(scan.channels) == channels else {}
    return sizes | names | ({"TimeIncrement": scan.seconds} if scan.seconds else {})
