"""`preview`: one crop of one file at several strengths, as a labelled sheet."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from PIL import Image

from sosboost.boosting.method import strength_warnings
from sosboost.boosting.recipe import check_method
from sosboost.channels.cropping import cropped
from sosboost.channels.run import restore_channels
from sosboost.compute.scale import black_level
from sosboost.compute.threads import budget
from sosboost.engine.planning.plan import Job, make_plan
from sosboost.engine.planning.request import ImageOptions, Request
from sosboost.engine.results.console import Console
from sosboost.engine.results.display import (
    REMOVED_LIMIT,
    as_floats,
    as_picture,
    local_noise,
    removed_size,
    stretch_for,
)
from sosboost.engine.results.sheet import LEAST_WIDTH, Panel, draw_sheet, locator
from sosboost.engine.results.viewing import Box, Orientation, detailed_box, overview
from sosboost.engine.tasks.needs import guard_memory
from sosboost.engine.tasks.noise_source import (
    as_asked,
    groups_in,
    noisy_stacks_of,
    takes_raw_undeveloped,
)
from sosboost.engine.tasks.scoring import data_range_of
from sosboost.engine.tasks.work import Loader, explain, publishing
from sosboost.engine.text import counted
from sosboost.errors import ImageError, UsageError
from sosboost.io.developing import developed_part, noise_gain, photo_of, source_window
from sosboost.io.formats.identify import is_ome_zarr
from sosboost.io.missing import missing_in
from sosboost.io.picture import check_pixels
from sosboost.restore.holes import with_holes
from sosboost.restore.results import Receiver, Restored

_SIDE = 320
_CONTEXT = 16
"""Pixels around the crop that are denoised with it, so that its edges show no border effects."""
_ENCODINGS: dict[str, dict[str, object]] = {
    "png": {"compress_level": 3},
    "tiff": {},
    "webp": {"lossless": True},
    "jpeg": {"quality": 98, "subsampling": 0},
}


@dataclass(frozen=True)
class View:
    """What the sheet shows. Frames and channels count from 1."""

    strengths: Sequence[float]
    crop: tuple[int, int, int, int] | None = None
    frame: int | None = None
    channel: int = 1


def preview_file(request: Request, options: ImageOptions, view: View, console: Console) -> None:
    if Path(request.inputs[0]).is_dir() and not is_ome_zarr(Path(request.inputs[0])):
        raise UsageError(f"{request.inputs[0]} is a folder; name one image in it")
    job, *others = make_plan(request)[0]
    if others or job.output != Path(str(request.output)) or job.format not in _ENCODINGS:
        raise UsageError("preview takes one image, and a .png, .tif, .webp or .jpg file as -o")
    assert job.output and job.format
    for warning in strength_warnings(max(view.strengths)):
        console.note(str(warning))
    with budget(request.jobs):
        check_method(options.method)
        try:
            sheet = _Crop(job, options, view, Loader(request.max_pixels)).sheet(console)
        except UsageError:
            raise
        except Exception as error:
            raise ImageError(explain(job, error)) from None
    with publishing(job.output) as target:
        sheet.save(target, job.format, **_ENCODINGS[job.format])
    console.note(f"wrote {job.output}")


class _Crop:
    def __init__(self, job: Job, options: ImageOptions, view: View, load: Loader) -> None:
        self._job, self._options, self._view = job, options, view
        picture = load(job.source, job.label, takes_raw_undeveloped(options, job.format))
        self._picture = picture = as_asked(picture, options)
        photo = photo_of(picture)
        channel = self._index("channel", view.channel, len(picture.stacks))
        self._masks = missing_in(picture)
        self._stack, self._missing = photo.stacks[channel], self._masks[channel]
        guard_memory(picture, picture.format, options.method, load.max_pixels)
        check_pixels(math.prod(self._stack.shape[1:3]), load.max_pixels)  # It shows a whole frame.
        frames = len(self._stack)
        self._frame = self._index("frame", view.frame or frames // 2 + 1, frames)
        self._orientation = Orientation(picture.metadata.exif)
        holes = None if self._missing is None else self._missing[self._frame]
        self._noisy = self._orientation.upright(with_holes(self._stack[self._frame], holes))
        self._overview = overview(self._noisy)
        self._box = self._chosen_box()
        self._data_range = data_range_of(options.data_range, photo, None)

    def _index(self, noun: str, number: int, count: int) -> int:
        if number > count:
            raise UsageError(f"{self._job.label}: --{noun} is {number}, of {counted(count, noun)}")
        return number - 1

    def _chosen_box(self) -> Box:
        height, width = self._noisy.shape[:2]
        if self._view.crop is None:
            return detailed_box(self._overview, height, width, _SIDE)
        box = Box(*self._view.crop)
        if box.left >= width or box.top >= height:
            raise UsageError(f"{self._job.label}: --crop lies outside its {width}x{height} pixels")
        return box.widened(0, height, width)

    def _restored(self) -> list[Restored]:
        """The crop at each strength, upright."""
        options, picture, box = self._options, self._picture, self._box
        wide = box.widened(_CONTEXT, *self._noisy.shape[:2])
        window = source_window(picture, self._orientation.stored(wide, *self._stack.shape[1:3]))
        inner = box._replace(left=box.left - wide.left, top=box.top - wide.top).slices
        method = replace(options.method, wrap=False)  # The edges of a crop do not meet.
        stacks = noisy_stacks_of(options, picture, picture.stacks, self._masks, self._data_range)
        groups = groups_in(picture, stacks, method)
        crop = cropped(stacks, groups, method, self._view.channel - 1, self._frame, window)

        results: list[Restored] = []
        receivers = [Receiver(lambda _: None) for _ in crop.stacks]
        receivers[crop.channel] = Receiver(results.append)
        for strength in self._view.strengths:
            method = replace(method, boosting=replace(method.boosting, strength=strength))
            restore_channels(crop.stacks, crop.groups(method), method, receivers)

        def shown(image: np.ndarray) -> np.ndarray:
            developed, _ = developed_part(picture, image[crop.inner], window)
            return self._orientation.upright(developed)[inner]

        return [one._replace(image=shown(one.image)) for one in results]

    def sheet(self, console: Console) -> Image.Image:
        results, box = self._restored(), self._box
        for note in (note for result in results for note in result.facts.notes):
            if not note.wording.is_about_method:
                console.note(str(note), about=self._job.label)
        noisy = as_floats(self._noisy[box.slices])
        black = black_level([self._overview], self._data_range)
        stretch = stretch_for([self._overview, noisy], black, self._data_range)
        low, high = stretch or (black, black + self._data_range)
        removed = [noisy - as_floats(result.image) for result in results]
        # One scale for all strengths, so that they can be compared.
        most = max(range(len(results)), key=lambda at: removed_size(removed[at]))
        noise = local_noise(removed[most], as_floats(results[most].image))
        zoom = math.ceil(LEAST_WIDTH / max(box.width, box.height))
        size = (box.width * zoom, box.height * zoom)

        def shown(values: np.ndarray, low: float, high: float) -> Image.Image:
            return as_picture((values - low) / (high - low)).resize(size, Image.Resampling.NEAREST)

        whole = as_picture((self._overview - low) / (high - low))
        room = (max(size[0], LEAST_WIDTH), max(size[1], LEAST_WIDTH // 2))
        top: list[Panel] = [("Noisy", shown(noisy, low, high))]
        bottom: list[Panel] = [
            ("The whole image", locator(whole, box.in_shares(*self._noisy.shape[:2]), room))
        ]
        for strength, result, lost in zip(self._view.strengths, results, removed, strict=True):
            top.append((f"--strength {strength:g}", shown(as_floats(result.image), low, high)))
            bottom.append(
                (f"Removed at {strength:g}", shown(lost / noise, -REMOVED_LIMIT, REMOVED_LIMIT))
            )
        return draw_sheet(
            [top, bottom], self._caption(results[0], zoom, stretch, removed_size(removed[most]))
        )

    def _caption(
        self, result: Restored, zoom: int, stretch: tuple[float, float] | None, removed: float
    ) -> list[str]:
        (height, width), stacks = self._noisy.shape[:2], len(self._picture.stacks)
        place = [f"{self._job.label}: {width} x {height} pixels"]
        if stacks > 1:
            place += [f"channel {self._view.channel} of {stacks}"]
        if len(self._stack) > 1:
            place += [f"frame {self._frame + 1} of {len(self._stack)}"]
        place += ["--crop {},{},{},{} at {:.0%}".format(*self._box, zoom)]
        origin = "given" if self._options.sigma or self._options.noise else "estimated"
        sigma = result.facts.sigma * noise_gain(self._picture)
        method = [f"Noise: sigma {float(f'{sigma:.3g}'):g} ({origin})."]
        method += [f"Denoiser: {self._options.method.denoiser}."]
        if scheme := result.facts.recipe.scheme:
            method += [f"Scheme: {scheme}."]
        if stretch:
            method += ["Contrast is stretched: black is {:.5g}, white is {:.5g}.".format(*stretch)]
        advice = (
            "What is removed should look like even noise; edges in it are lost detail. "
            f"Gray is 0, and white is {REMOVED_LIMIT} times the local noise."
        )
        return [", ".join(place), " ".join(method), advice if removed else "Nothing was removed."]
