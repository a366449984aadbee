"""Run one job so that whatever goes wrong with it fails that image alone."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO, Protocol

from sosboost.compute.threads import checkpoint
from sosboost.engine.planning.plan import Job
from sosboost.engine.results.receipts import write_receipt
from sosboost.engine.results.records import Record
from sosboost.engine.tasks.needs import memory_advice
from sosboost.engine.text import cause_of
from sosboost.errors import ImageError, SosboostError, is_full_disk
from sosboost.io.files import Picture, read
from sosboost.io.picture import Header
from sosboost.io.publish import abandon, publish, publish_folder

if TYPE_CHECKING:
    from sosboost.engine.results.crops import Crops
    from sosboost.engine.results.report import Preview
    from sosboost.noise.model import NoiseModel


@dataclass
class Outcome:
    record: Record
    notes: tuple[str, ...] = ()
    remarks: tuple[str, ...] = ()
    """Notes that are about the method, and not about this file."""
    preview: "Preview | None" = None
    crops: "Crops | None" = None
    image: bytes = b""
    """The encoded result, if it is for standard output."""
    words: str = ""
    """The record, for a person to read."""
    models: tuple["NoiseModel", ...] = ()
    """The noise that `estimate` found in each stack."""
    disk_is_full: bool = False
    parts: tuple["Outcome", ...] = ()
    """Those of its members, if the job stands for several."""


class Progress(Protocol):
    def __call__(self, fraction: float, frames: str = "", /) -> None:
        """Told what fraction of a job is done, and in words how many of its frames."""


class TooLargeToShare(BaseException):
    """The job must run alone. No failure, so it passes the handlers that make one."""


@dataclass(frozen=True)
class Loader:
    max_pixels: int
    share: int | None = None
    """The pixels that a job may hold while others run beside it."""

    def __call__(self, source: Path | bytes, name: str, undeveloped: bool = False) -> Picture:
        decode = partial(
            read, source, name=name, max_pixels=self.max_pixels, undeveloped=undeveloped
        )
        if self.share is None:
            return decode(stream=True)
        try:
            picture = decode(admit=self._admit)
        except ImageError:
            raise TooLargeToShare from None  # The run alone may stream it, or reports the damage.
        if sum(stack[..., 0].size for stack in picture.stacks) > self.share:
            raise TooLargeToShare  # Each channel counts, and a header may tell of only one image.
        return picture

    def _admit(self, header: Header) -> None:
        if self.share is not None and header.pixel_count > self.share:
            raise TooLargeToShare


class Work(Protocol):
    """What a command does to each image. It must survive pickling, to reach a cluster."""

    def blank_record(self, job: Job) -> Record:
        """What is known before the file is opened."""

    def __call__(self, job: Job, load: Loader, progress: Progress) -> Outcome:
        """Do the job."""


def attempt(work: Work, job: Job, load: Loader, progress: Progress) -> Outcome:
    started = time.perf_counter()
    try:
        outcome = work(job, load, progress)
    except (Exception, SystemExit) as error:  # a user's denoiser may call sys.exit
        return failure(work, job, error)
    if outcome.record.status == "ok" and outcome.record.seconds is None:
        outcome.record.seconds = round(time.perf_counter() - started, 3)
    return outcome


def failure(work: Work, job: Job, error: BaseException) -> Outcome:
    record = replace(work.blank_record(job), status="failed", error=explain(job, error))
    return Outcome(record, disk_is_full=is_full_disk(error))


def explain(job: Job, error: BaseException) -> str:
    """One line that names the file and the cause."""
    if isinstance(error, SosboostError):
        cause = str(error)
    elif isinstance(error, MemoryError):
        cause = "not enough memory"
    else:
        cause = f"{type(error).__name__}: {error}"
    cause += memory_advice(error)
    return f"{job.label}: {' '.join(cause.removeprefix(f'{job.label}: ').splitlines())}"


_unfinished: set[Path] = set()
_writes_receipts = ContextVar("writes_receipts", default=False)


@dataclass(frozen=True)
class WithReceipts:
    """`work`, with a receipt for each output that it publishes."""

    work: Work

    def blank_record(self, job: Job) -> Record:
        return self.work.blank_record(job)

    def __call__(self, job: Job, load: Loader, progress: Progress) -> Outcome:
        token = _writes_receipts.set(True)
        try:
            return self.work(job, load, progress)
        finally:
            _writes_receipts.reset(token)


def _before_publishing(path: Path, unpublished: Path) -> None:
    if _writes_receipts.get():
        write_receipt(path, unpublished)
    checkpoint()


@contextmanager
def publishing(path: Path) -> Iterator[BinaryIO]:
    """`publish`, for a thread that may be abandoned before it can tidy up."""
    try:
        with publish(path) as target:
            temporary = Path(os.fsdecode(target.name))
            _unfinished.add(temporary)
            try:
                yield target
                target.flush()
                _before_publishing(path, temporary)
            except (OSError, ImageError):
                _raise_if_full(target)
                raise
            finally:
                _unfinished.discard(temporary)
    except OSError as error:
        raise ImageError(f"cannot write {path}: {cause_of(error)}") from None


@contextmanager
def publishing_folder(path: Path) -> Iterator[Path]:
    try:
        with publish_folder(path) as target:
            _unfinished.add(target)
            try:
                yield target
                _before_publishing(path, target)
            finally:
                _unfinished.discard(target)
    except OSError as error:
        raise ImageError(f"cannot write {path}: {cause_of(error)}") from None


def _raise_if_full(target: BinaryIO) -> None:
    """NumPy and some codecs report a failed write without its cause, so ask the disk again."""
    try:
        target.seek(0, os.SEEK_END)
        target.write(bytes(1 << 20))
        target.flush()
    except (OSError, ValueError) as error:
        if is_full_disk(error):
            raise


def remove_unfinished_files() -> None:
    for temporary in list(_unfinished):
        abandon(temporary)
