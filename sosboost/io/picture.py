"""An image file in memory, in terms that all formats share."""

import sys
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from fractions import Fraction
from functools import cached_property
from math import prod
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np
from numpy.typing import DTypeLike

from sosboost.compute.frames import Frames, Stack
from sosboost.compute.windows import WHOLE, Window, is_wide, windows
from sosboost.errors import ImageError

Colour = Literal["gray", "RGB", "CMYK", "multichannel"]
DEFAULT_DURATION = Fraction(1, 10)  # of a frame whose source is no animation
DEFAULT_QUALITY = 95
NO_LIMIT = sys.maxsize  # on pixels
DEVELOPED_WHITE = 65535  # of camera raw
_NOT_RAW = "it is not camera raw"
METRES_PER_INCH = 0.0254
REC_709 = (0.64, 0.33, 0.3, 0.6, 0.15, 0.06, 0.3127, 0.329)  # sRGB's red, green, blue and white
CREDENTIALS = "the content credentials (C2PA), which vouch for the old pixels"


@dataclass
class Series:
    """Pages of one size and kind that share their noise: one channel over z or time, say."""

    pixels: Stack  # (frames, height, width, samples), in native byte order
    colour: Colour
    alpha: tuple[int, ...] = ()  # the samples that pass through
    positions: Sequence[int] = ()  # of each frame among the file's pages; by default, the first
    white: int | None = None  # where the file declares less than the type's maximum
    premultiplied: bool = False
    preview: bool = False  # a thumbnail or pyramid level, which another format may leave out
    inverted: bool = False  # zero is shown as white
    no_data: tuple[float, ...] = ()  # values that mark a sample as missing
    masked: Stack | None = None  # (frames, height, width, 1): missing, by the file's own mask
    grid: tuple[int, ...] = ()  # the lengths of the axes that the frames run through, if known
    axes: str = ""  # a letter for each of those, such as TZ
    rescale: tuple[float, float] = (1, 0)  # the slope and intercept that give physical values
    held: int = 0  # the pixels that are decoded at once, however small a part is read
    denoises_alpha: bool = False  # alpha is a stack like the others, and hides no pixel
    image: Hashable = None  # equal among the series that are channels of one image

    def __post_init__(self) -> None:
        self.positions = self.positions or range(len(self.pixels))

    @classmethod
    def of(cls, pixels: Stack) -> "Series":
        """Frames of gray, gray and alpha, RGB or RGBA, going by their number of samples."""
        samples = pixels.shape[-1]
        return cls(pixels, "RGB" if samples > 2 else "gray", () if samples % 2 else (samples - 1,))

    @property
    def channels(self) -> list[slice]:
        """The samples that make up each stack."""
        joint = [slice(0, 3)] if self.colour == "RGB" else []
        others = range(3 * len(joint), self.pixels.shape[-1])
        grays = [at for at in others if at not in self.alpha]
        grays += self.alpha if self.denoises_alpha else ()
        return joint + [slice(at, at + 1) for at in grays]


class Calibration(NamedTuple):
    """What OME-Zarr and OME-TIFF hand to each other."""

    steps: dict[str, tuple[float, str]]  # along T, Z, Y and X, with OME-Zarr's name for the unit
    channels: list[str]


class ColourCodes(NamedTuple):
    """A colour space by the code numbers of video (ITU-T H.273), in which 2 is unspecified."""

    primaries: int = 1
    transfer: int = 13  # sRGB

    def matter(self, has_profile: bool) -> bool:
        """Whether the picture would look wrong without them. No ICC profile stands in for HDR."""
        passes_for_srgb = self.primaries in (1, 2) and self.transfer in (1, 2, 6, 13)
        return self.transfer in (16, 18) or not (passes_for_srgb or has_profile)


@dataclass
class Metadata:
    """What can move to another format. Within its own format, a file's layout is used instead."""

    icc: bytes = b""
    exif: bytes = b""  # from the TIFF header on
    xmp: bytes = b""
    resolution: tuple[float, float] | None = None  # pixels per inch
    text: list[tuple[str, str]] = field(default_factory=list)  # under PNG's keywords
    durations: list[Fraction] = field(default_factory=list)  # seconds, for each frame
    plays: int = 0  # 0 is for ever
    calibration: Calibration | None = None
    colour_codes: ColourCodes | None = None
    linear: tuple[float, ...] = ()  # the chromaticities, if the format says that light is linear
    images: list[str] = field(default_factory=list)  # their names, if there are several scenes
    # A reader names every other part of its file here, and `losses` makes the notes from them.
    native: list[str] = field(default_factory=list)  # what only this format can hold
    data: list[str] = field(default_factory=list)  # arrays that are no pictures, and are copied
    lost: list[str] = field(default_factory=list)  # what no output can hold
    notes: list[str] = field(default_factory=list)  # on how the file was read

    def duration(self, frame: int) -> Fraction:
        return self.durations[frame] if frame < len(self.durations) else DEFAULT_DURATION

    def note_trailing(self, data: bytes) -> None:
        """Say that these bytes after the image are dropped, unless they are padding."""
        if data.strip(b"\0\xff\r\n"):
            self.lost.append(f"{len(data):,} bytes after the image")

    def comments(self) -> list[bytes]:
        """The text, for formats whose comments have no keywords."""
        lines = (value if key == "Comment" else f"{key}: {value}" for key, value in self.text)
        return [line.encode() for line in lines]


class Development(Protocol):
    """Leads from a sensor's light, which is what gets denoised, to the photo that it stands for."""

    noise_gain: float  # the photo's noise over that of the light, each in its own units

    @property
    def crop(self) -> Window:
        """The part of the sensor that the photo shows."""

    def develop(self, light: np.ndarray, window: Window) -> tuple[np.ndarray, Window]:
        """The part of `light` that lies in the crop, as sRGB, and its window in the crop."""


@dataclass
class Picture:
    """The pixels of a file as stacks to denoise, and all that is needed to write it again."""

    format: str
    series: list[Series]
    metadata: Metadata = field(default_factory=Metadata)
    layout: Any = None  # private to the format's module
    lossy: bool = False
    encoded: bytes = b""  # the file itself, where encoding unchanged pixels again could alter them
    name: str = ""
    gzipped: bool = False
    is_photo: bool = True  # white is the type's maximum, and the values are no measurements
    any_depth: bool = False  # a photo whose depth means nothing, and may suit the output's format
    scaled: bool = False  # the values are floats, but the file stores them as scaled numbers
    retyped_by: float | None = None  # what values were multiplied by, if the type was changed
    sidecars: list[str] = field(default_factory=list)  # the files beside it that describe it
    development: Development | None = None  # if the pixels are a camera raw's, not yet developed
    why_no_dng: str = _NOT_RAW  # empty if it can be written as DNG
    stacks: list[Stack] = field(init=False)  # (frames, height, width, 1 or 3), without alpha
    data_range: float | None = field(init=False)  # black to white as declared; None for floats

    def __post_init__(self) -> None:
        self.stacks = [one.pixels[..., part] for one in self.series for part in one.channels]
        main = max(self.series, key=lambda one: one.pixels.size)
        dtype = main.pixels.dtype
        self.data_range = (
            None if dtype.kind == "f" else float(main.white or 256**dtype.itemsize - 1)
        )

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        """The stacks are views of the series, which pickling would turn into copies."""
        return Picture, tuple(getattr(self, one.name) for one in fields(self) if one.init)

    @property
    def is_streamed(self) -> bool:
        """Whether frames are still on disk."""
        return any(isinstance(one.pixels, Frames) for one in self.series)

    @property
    def pixel_count(self) -> int:
        return sum(prod(one.pixels.shape[:3]) for one in self.series)

    @cached_property
    def series_of_stacks(self) -> list[Series]:
        return [one for one in self.series for _ in one.channels]

    @property
    def alpha_stacks(self) -> list[int]:
        """The numbers of the stacks that are alpha, which it has only if that is denoised."""
        parts = ((one, part) for one in self.series for part in one.channels)
        return [at for at, (one, part) in enumerate(parts) if part.start in one.alpha]

    @property
    def channel_sets(self) -> list[list[int]]:
        """The gray stacks, by their numbers, in sets that are channels of one image."""
        sets: defaultdict[Hashable, list[int]] = defaultdict(list)
        alpha = set(self.alpha_stacks)
        for at, (stack, one) in enumerate(zip(self.stacks, self.series_of_stacks, strict=True)):
            if stack.shape[3] == 1 and at not in alpha:
                sets[one.image or id(one), stack.shape, one.grid].append(at)
        return list(sets.values())


class Options(NamedTuple):
    quality: int | None  # of a lossy format
    name: str | None  # of the file being written
    format: str
    history: str  # what was done, for the formats that record it
    has_grain: bool = False  # whether grain was kept on purpose, against bands


class Page(NamedTuple):
    """One page to write. It is put together on request, so that only one at a time is copied."""

    series: Series
    frame: int
    stacks: Sequence[Stack]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.series.pixels.shape[1:]

    def pixels(self, window: Window = WHOLE) -> np.ndarray:
        """(height, width, samples), contiguous; not to be changed in place."""
        at = (self.frame, *window)
        if len(self.stacks) == 1 and not self.series.alpha:
            return np.ascontiguousarray(self.stacks[0][at])
        pixels = self.series.pixels[at].copy()
        for part, stack in zip(self.series.channels, self.stacks, strict=True):
            pixels[..., part] = stack[at]
        return pixels

    def bands(self) -> Iterator[np.ndarray]:
        """The pixels from the top down, some rows at a time."""
        return map(self.pixels, windows(self.shape[0], self.shape[1]))


def pages_of(picture: Picture, stacks: Sequence[np.ndarray]) -> list[Page]:
    """The pages in the file's order, with `stacks` in place of the picture's own."""
    remaining = iter(stacks)
    pages: dict[int, Page] = {}
    for series in picture.series:
        own = [next(remaining) for _ in series.channels]
        pages |= {at: Page(series, frame, own) for frame, at in enumerate(series.positions)}
    return [pages[at] for at in sorted(pages)]


class Header(NamedTuple):
    """What a file declares about its pixels before any is decoded."""

    format: str
    series: Sequence[tuple[tuple[int, ...], DTypeLike]]  # (frames, height, width, samples), type
    colour: Colour | None = None  # by default, it follows from the number of samples
    any_depth: bool = False
    is_exact: bool = True  # if not, only its pixels tell whether it is gray or has alpha
    opened: Picture | None = None  # all the rest, of a format whose frames stay on disk
    why_no_dng: str = _NOT_RAW

    @classmethod
    def of(cls, picture: Picture) -> "Header":
        """For a format that decodes nothing until a frame is read."""
        series = [(one.pixels.shape, one.pixels.dtype) for one in picture.series]
        return cls(picture.format, series, opened=picture)

    @property
    def pixel_count(self) -> int:
        return sum(prod(shape[:3]) for shape, _ in self.series)

    @property
    def sample_count(self) -> int:
        return sum(prod(shape) for shape, _ in self.series)

    def check(self, limit: int) -> None:
        if self.pixel_count > limit:
            raise TooManyPixels(self.pixel_count, limit, self)
        check_pixels(self.pixel_count, limit)

    def blank_picture(self) -> Picture:
        """A picture of these shapes and types, whose pixels take no memory and need no file."""
        if self.opened:
            series = [
                replace(one, pixels=_blank_frames(one.pixels), masked=None)
                for one in self.opened.series
            ]
            return replace(self.opened, series=series, layout=None)
        blanks = [np.broadcast_to(np.zeros((), dtype), shape) for shape, dtype in self.series]
        series = [Series(one, self.colour) if self.colour else Series.of(one) for one in blanks]
        return Picture(self.format, series, any_depth=self.any_depth, why_no_dng=self.why_no_dng)


def blank_like(stack: Stack) -> np.ndarray:
    """Zeros of a stack's shape and type, which take no memory."""
    return np.broadcast_to(np.zeros((), stack.dtype), stack.shape)


def _blank_frames(like: Stack) -> Frames:
    plane = np.broadcast_to(np.zeros((), like.dtype), like.shape[1:])
    return Frames(like.shape, like.dtype, lambda _, window: plane[window])


class TooManyPixels(ImageError):
    """`count` pixels would have to be in memory at once."""

    def __init__(self, count: int, limit: int, header: Header | None = None) -> None:
        super().__init__(count, limit, header)
        self.count, self.limit, self.header = count, limit, header

    def __str__(self) -> str:
        over = f"{self.count:,} pixels are over the limit of {self.limit:,}"
        return f"{over}: raise it with --max-pixels"


def check_pixels(count: int, limit: int) -> None:
    if count > limit:
        raise TooManyPixels(count, limit)
    if count <= 0:
        raise ImageError("the image has no pixels")


def check_plane(height: int, width: int, limit: int) -> None:
    """For a plane that can be read in parts. A wide one is never held, so it has no limit."""
    if not is_wide(height, width):
        check_pixels(height * width, limit)


def unsigned_type(bits: int) -> str:
    """The type that samples of this depth are decoded to."""
    return "u1" if bits <= 8 else "u2" if bits <= 16 else "u4"


def plane_first(lengths: Sequence[int]) -> tuple[int, ...]:
    """A volume's lengths from x on. One coronal or sagittal slice is a plane, not many rows."""
    if len(lengths) > 2 and 1 in lengths[:2]:
        return (lengths[0] * lengths[1], lengths[2], 1, *lengths[3:])
    return tuple(lengths)


def with_samples(image: np.ndarray) -> np.ndarray:
    return image.reshape(*image.shape[:2], -1)


def without_single_sample(image: np.ndarray) -> np.ndarray:
    return image[..., 0] if image.shape[-1] == 1 else image


def gray_as_rgb(image: np.ndarray) -> np.ndarray:
    """RGB or RGBA from gray with or without alpha; colour is returned as it is."""
    samples = image.shape[-1]
    return image if samples > 2 else np.take(image, [0, 0, 0, 1][: samples + 2], axis=-1)


def decode_text(data: bytes) -> str:
    """Text whose encoding the file does not state."""
    try:
        return data.rstrip(b"\0").decode()
    except UnicodeDecodeError:
        return data.rstrip(b"\0").decode("latin-1")
