"""Read the user's clean images, for tuning and training."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sosboost.compute.scale import Scale, content_of, infer_range, local_means, nominal_scale
from sosboost.engine.planning.discover import discover
from sosboost.engine.planning.safety import check_writes
from sosboost.engine.results.console import Console
from sosboost.errors import UsageError
from sosboost.io.files import read
from sosboost.io.formats.identify import sniff

_LUMA = np.array([0.299, 0.587, 0.114])


@dataclass(frozen=True)
class Sample:
    """One frame (H, W, C) in its file's type."""

    name: str
    pixels: NDArray
    data_range: float
    scale: Scale

    def gray(self) -> NDArray:
        """(H, W, 1) in the same type."""
        if self.pixels.shape[2] == 1:
            return self.pixels
        luma = (self.pixels * _LUMA).sum(axis=2, keepdims=True)
        return (luma if self.pixels.dtype.kind == "f" else np.rint(luma)).astype(self.pixels.dtype)

    def gray_to_255(self) -> NDArray[np.float32]:
        """(H, W), with black at 0 and white at 255."""
        plane = (self.gray()[..., 0] - np.float64(self.scale.black)) * (255 / self.scale.span)
        if not np.isfinite(plane).all():
            raise UsageError(f"{self.name}: has pixels that are not numbers; crop them away")
        return plane.astype(np.float32)


def samples_in(path: Path, max_pixels: int, data_range: float | None = None) -> Iterator[Sample]:
    picture = read(path, max_pixels=max_pixels)
    linear = bool(picture.metadata.linear)
    span = data_range or picture.data_range or infer_range(picture.stacks, linear=linear)
    for stack in picture.stacks:
        scale = nominal_scale(stack, span, content_of(local_means(stack)))
        yield from (Sample(str(path), frame, span, scale) for frame in stack)


def clean_files(
    inputs: Sequence[str], recursive: bool, output: Path, console: Console
) -> list[Path]:
    """The image files among `inputs`, once it is certain that `output` can be written."""
    if not inputs or "-" in inputs:
        raise UsageError("give one or more clean image files or folders")
    found = discover(inputs, recursive)
    for note in found.notes():
        console.note(note)
    paths = [Path(source.label) for source in found.sources]
    check_writes([(path, "an input") for path in paths], [(output, "the output")])
    if sniff(output):  # as after `-o samples/*.png`
        raise UsageError(f"{output} is an image, and would be overwritten; give -o another name")
    return paths
