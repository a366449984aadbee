"""What the user asked of a batch, as plain data."""

from dataclasses import dataclass
from pathlib import Path

from sosboost.amount import Amount
from sosboost.boosting.method import HIGHEST_LEVEL, Method, require_number, strength_warnings
from sosboost.io.formats.table import DEFAULT_MAX_PIXELS

DEFAULT_TOLERANCE = 0.05


@dataclass(frozen=True)
class NoiseProfile:
    """A profile as it was read when the batch began, so that workers need no access to its file."""

    name: str
    text: str


@dataclass(frozen=True)
class ImageOptions:
    """What is done to each image. A cluster's workers get a copy."""

    method: Method
    sigma: Amount | None = None
    """None estimates the noise."""
    add_noise: Amount | None = None
    data_range: float | None = None
    quality: int | None = None
    no_data: float | None = None
    dtype: str | None = None
    denoise_alpha: bool = False
    noise: NoiseProfile | None = None
    noise_from: tuple[int, int, int, int] | None = None
    """The left, top, width and height of the rectangle in which the noise is measured."""

    def __post_init__(self) -> None:
        if self.data_range is not None:
            require_number("--data-range", self.data_range, at_most=HIGHEST_LEVEL)

    def warnings(self) -> list[str]:
        """On options that are valid, but hardly meant."""
        return list(map(str, strength_warnings(self.method.boosting.strength)))


@dataclass(frozen=True)
class Request:
    """Which files a batch reads and writes, how it runs and what it must achieve."""

    inputs: tuple[str, ...]
    files_from: str | None = None
    output: str | None = None
    recursive: bool = False
    sequence: bool = False
    format: str | None = None
    skip_existing: bool = False
    update: bool = False
    fail_fast: bool = False
    max_pixels: int = DEFAULT_MAX_PIXELS
    reference: Path | None = None
    log: Path | None = None
    json: bool = False
    report: Path | None = None
    table: Path | None = None
    junit: Path | None = None
    plot: Path | None = None
    sheet: Path | None = None
    min_psnr: float | None = None
    baseline: Path | None = None
    tolerance: float = DEFAULT_TOLERANCE
    config: Path | None = None
    jobs: int | None = None
    scheduler: str | None = None
    dry_run: bool = False
    quiet: bool = False
    command: tuple[str, ...] = ()
    """The words that asked for all this, from "sosboost" on."""

    @property
    def is_gated(self) -> bool:
        return self.baseline is not None or self.min_psnr is not None

    @property
    def summaries(self) -> list[tuple[Path, str]]:
        """The files that are written when the run ends, each with what it is."""
        roles = ("the report", "the table", "the JUnit file", "the plot", "the sheet")
        paths = (self.report, self.table, self.junit, self.plot, self.sheet)
        return [(path, role) for path, role in zip(paths, roles, strict=True) if path]
