"""Whether an output that exists is what this run would make, going by the log or by file times."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from sosboost.engine.planning.fingerprint import (
    OptionsDigest,
    content_digest,
    files_of,
    input_digest,
)
from sosboost.engine.planning.plan import Job
from sosboost.engine.planning.request import Request
from sosboost.engine.results.receipts import has_receipt
from sosboost.engine.results.records import Record, output_key
from sosboost.io.formats.identify import is_ome_zarr
from sosboost.io.publish import blocks_folder


@dataclass(frozen=True)
class OutputState:
    """What is known of an existing output."""

    current: bool = False
    stale_because: str | None = None
    """An output of which nothing is known is neither current nor stale."""
    record: Record | None = None
    """The log's record of the output."""
    same_input: bool = True
    edited: bool = False
    """It is no longer the file that was logged, so it may hold someone's work."""


class History:
    def __init__(self, request: Request, records: Sequence[Record], digest: OptionsDigest) -> None:
        self._request, self._options_digest = request, digest
        made = [
            each
            for each in records
            if each.output and (each.status != "failed" or each.output_sha256)
        ]
        self._by_path = {output_key(each.output or ""): each for each in made}
        digested = [each for each in made if each.output_sha256]
        self._by_digests = {_digests(each): each for each in digested}
        self._moved = {
            (Path(each.output or "").name, each.input_sha256): each
            for each in digested
            if not os.path.lexists(each.output or "")
        }
        self._outputs = {each.output_sha256 for each in digested}

    def state_of(self, job: Job) -> OutputState:
        if job.output is None or not (job.output.is_file() or is_ome_zarr(job.output)):
            return OutputState()
        source = Path(job.label) if self._request.dry_run else job.source
        record = self._by_path.get(output_key(job.output))
        output = content_digest(job.output) if self._outputs else None
        # An input may be huge, so it is hashed only if some record could be about it.
        if self._outputs and (record or self._moved or output in self._outputs):
            now = (input_digest(source), self._options_digest(job), output)
            if record is None or _digests(record) != now:  # the folders may have moved
                record = self._by_digests.get(now, record)
            record = record or self._moved.get((job.output.name, now[0]))
            if record and record.output_sha256:
                if record.output_sha256 != output and has_receipt(job.output, output):
                    return OutputState(stale_because="a run replaced it, but did not log it")
                return _by_content(record, *now)
        return self._by_times(job, job.output, source, record)

    def replaced_input(self, job: Job) -> str | None:
        """The input from which the log says that this job's output was made, if it is another."""
        record = self._by_path.get(output_key(job.output)) if job.output else None
        if not (record and job.output and job.output.exists()):
            return None
        if output_key(record.input) == output_key(job.label):
            return None
        source = Path(job.label) if self._request.dry_run else job.source
        has_only_moved = record.input_sha256 and record.input_sha256 == input_digest(source)
        return None if has_only_moved else record.input

    def _by_times(
        self, job: Job, output: Path, source: Path | bytes, record: Record | None
    ) -> OutputState:
        """For a run without a log, and for a record without digests."""
        log, made_at = self._request.log, output.stat().st_mtime_ns
        if record and record.input != job.label:
            return OutputState(stale_because=f"it was made from {record.input}")
        if not (isinstance(source, Path) and (files := files_of(source))):
            return OutputState()
        if any(file.stat().st_mtime_ns > made_at for file in files):
            return OutputState(stale_because="its input is newer")
        frames = (file for frame in job.context for file in files_of(Path(frame.label)))
        if any(file.stat().st_mtime_ns > made_at for file in frames):
            return OutputState(stale_because="a neighbouring frame is newer")
        if _has_later_blocks(output, made_at):
            return OutputState(stale_because="a later run on it was interrupted")
        if log is None:
            return OutputState(current=True)
        return OutputState(record=record if record and made_at <= log.stat().st_mtime_ns else None)


def _has_later_blocks(output: Path, made_at: int) -> bool:
    try:
        return blocks_folder(output).stat().st_mtime_ns >= made_at
    except OSError:
        return False


def _digests(record: Record) -> tuple[str | None, ...]:
    return record.input_sha256, record.options_sha256, record.output_sha256


def _by_content(
    record: Record, source: str | None, options: str, output: str | None
) -> OutputState:
    same_input = record.input_sha256 == source and record.status != "failed"
    if output == content_digest(b""):
        return OutputState(stale_because="it is empty")
    if record.output_sha256 != output:
        return OutputState(record=record, same_input=same_input, edited=True)
    if record.status == "failed":
        return OutputState(False, "the last attempt to redo it failed", record, same_input=False)
    if not same_input:
        return OutputState(False, "it was made from another input", record, same_input=False)
    if record.options_sha256 != options:
        return OutputState(False, "it was made with other options", record)
    return OutputState(current=True, record=record)
