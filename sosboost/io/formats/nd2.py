"""Nikon ND2, through nd2."""

from math import prod
from typing import Any, BinaryIO

import nd2
import numpy as np

from sosboost.io.formats import ome
from sosboost.io.formats.on_disk import path_of
from sosboost.io.picture import Header, Picture

_UNEVEN = 0.25  # The share by which the time between frames may vary, and still be one interval.


def read_header(file: BinaryIO) -> Header:
    with path_of(file, ".nd2") as path, nd2.ND2File(path) as source:
        return _header_of(source)


def read(file: BinaryIO, max_pixels: int) -> Picture:
    with path_of(file, ".nd2") as path, nd2.ND2File(path) as source:
        sizes = dict(source.sizes)
        _header_of(source).check(max_pixels)
        stored = _stored_frames(source, [n for axis, n in sizes.items() if axis not in "CYXS"])
        pixels = source.asarray().copy()  # it can be a view of the file
        if "S" in sizes and not source.is_legacy:  # The library hands on the stored order, BGR.
            pixels = pixels[..., ::-1]
        channels = source.metadata.channels or ()
        names = [one.channel.name for one in channels]
        micrometres = _pixel_sizes(channels[0].volume, sizes) if channels else {}
        seconds = _interval(source, stored, list(sizes).index("T")) if "T" in sizes else None
    notes, missing = [], None
    if not stored.all():  # The recording was stopped, and the library fills in zeros.
        notes.append(f"it holds only {stored.sum()} of the {stored.size} frames that were planned")
        length = np.nonzero(stored)[0].max() + 1
        pixels, stored = pixels[:length], stored[:length]
        missing = ~stored.reshape(stored.shape + (1,) * (pixels.ndim - stored.ndim))
    scan = ome.Scan("Image", pixels, list(sizes), micrometres, names, seconds, missing)
    picture = ome.picture_of([scan], "Nikon", max_pixels)
    picture.metadata.notes[:0] = notes
    return picture


def _header_of(source: Any) -> Header:
    frame = [source.sizes.get(axis, 1) for axis in "YXS"]
    return Header("tiff", [((prod(source.sizes.values()) // prod(frame), *frame), source.dtype)])


def _stored_frames(source: Any, loops: list[int]) -> np.ndarray:
    """Whether the file has the frame at each step of its loops."""
    if source.is_legacy:  # where a missing frame is an error
        return np.ones(loops, bool)
    chunks = source._rdr.chunkmap
    stored = np.reshape([b"ImageDataSeq|%d!" % at in chunks for at in range(prod(loops))], loops)
    if not stored.any():
        raise ValueError("it holds no frame")
    return stored


def _pixel_sizes(volume: Any, sizes: dict[str, int]) -> dict[str, float]:
    """The library gives 1 for an axis that is not calibrated."""
    axes = zip("XYZ", volume.axesCalibration, volume.axesCalibrated, strict=True)
    return {axis: size for axis, size, known in axes if known and (axis != "Z" or axis in sizes)}


def _interval(source: Any, stored: np.ndarray, axis: int) -> float | None:
    """Seconds, as measured: a microscope that cannot keep up takes longer than it was asked to."""
    first = tuple(slice(None) if at == axis else 0 for at in range(stored.ndim))
    frames = np.arange(stored.size).reshape(stored.shape)[first][stored[first]]
    try:
        steps = np.diff([_milliseconds(source.frame_metadata(int(at))) for at in frames]) / 1000
    except (LookupError, TypeError):  # it has no times
        return None
    if not steps.size or np.ptp(steps) > 2 * _UNEVEN * steps.mean():
        return None
    return float(steps.mean())


def _milliseconds(frame: Any) -> float:
    return frame["TimeMSec"] if isinstance(frame, dict) else frame.channels[0].time.relativeTimeMs
