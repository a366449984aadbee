"""Carry what earlier runs logged into this run's log."""

import math
import os
from collections.abc import Collection, Hashable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from sosboost.engine.planning.plan import Job
from sosboost.engine.results.log import entries_in
from sosboost.engine.results.records import DIGESTS, LOG_VERSION, Record, Scores
from sosboost.engine.results.staleness import Standing, output_key
from sosboost.engine.text import listed, read_text

_STALE = "; --update redoes it"
_EDITED = "; delete or move it to have it redone"


class Earlier(NamedTuple):
    """The last record of each output in a log, and the lines that could not be read."""

    records: list[Record]
    damaged_lines: list[int]

    def damage(self, log: Path | None) -> list[str]:
        lines = listed(list(map(str, self.damaged_lines)))
        if len(self.damaged_lines) > 1:
            return [f"{log}: lines {lines} are damaged, so their images count as not logged"]
        return [f"{log}: line {lines} is damaged, so its image counts as not logged"] * bool(lines)


def read_earlier(log: Path | None) -> Earlier:
    text = read_text(log, errors="replace") if log and log.is_file() else ""
    latest: dict[Hashable, Record] = {}
    damaged = set()
    for entry in entries_in(text):
        texts = (entry.fields.get(field) for field in ("output", "status", *DIGESTS))
        if entry.fault or not all(isinstance(each, str | None) for each in texts):
            damaged.add(entry.line)
            continue
        record = _renewed(Record.from_fields(entry.fields))
        latest[output_key(record.output) if record.output else (record.input, None)] = record
    return Earlier(list(latest.values()), sorted(damaged))


def carried(records: Sequence[Record], inputs: Collection[str], everything: bool) -> list[Record]:
    """The records that start the log of a run on `inputs`: by default, those of outputs on disk."""

    def lasts(record: Record) -> bool:
        if record.output:
            return everything or os.path.lexists(record.output)
        is_gone = record.is_left_out and not os.path.lexists(record.input)
        return everything and record.input not in inputs and not is_gone

    return list(filter(lasts, records))


def _renewed(record: Record) -> Record:
    """In today's format, and as a run that has not touched the output would log it."""
    left_alone = record.status == "ok" and os.path.lexists(record.output or "")
    status = "skipped" if left_alone else record.status
    return replace(record, status=status, log_version=LOG_VERSION)


def by_position(records: Sequence[Record], jobs: Sequence[Job], spare: int) -> dict[int, Record]:
    """Each record at the position of the job with its output; the others from `spare` on."""
    positions = {output_key(job.output): at for at, job in enumerate(jobs) if job.output}
    return {
        positions.get(output_key(record.output or ""), other): record
        for other, record in enumerate(records, start=spare)
    }


def staleness(job: Job, standing: Standing) -> list[str]:
    if standing.edited:
        return [f"kept {job.output_label}, as it has changed since it was logged{_EDITED}"]
    because = standing.stale_because
    return [f"kept {job.output_label}, though {because}{_STALE}"] if because else []


def skipped_record(fresh: Record, standing: Standing, measures: bool) -> Record:
    """The record of a skipped image, with as much of the earlier one as is still true.

    The digests always stay. They are what lets the next run tell that the output was edited.
    """
    earlier = standing.record
    if earlier is None or fresh.status != "skipped":
        return fresh
    kept = {field: getattr(earlier, field) for field in (*DIGESTS, "settings")}
    record = replace(fresh, **kept)
    if not standing.same_input:
        return record
    edited = standing.edited or any(each.endswith(_EDITED) for each in earlier.warnings)
    if not measures or (not edited and _same_noise(earlier.scores, fresh.scores)):
        record = replace(earlier, input=fresh.input, output=fresh.output, status=fresh.status)
    lasting = [each for each in earlier.warnings if not each.endswith((_STALE, _EDITED))]
    return replace(record, warnings=list(dict.fromkeys([*lasting, *fresh.warnings])))


def failed_record(fresh: Record, earlier: Record | None) -> Record:
    """A failure leaves the earlier output on disk, so the log must go on knowing it."""
    return replace(fresh, output_sha256=earlier.output_sha256 if earlier else None)


def _same_noise(earlier: Scores | None, fresh: Scores | None) -> bool:
    """Equal noisy PSNRs show that the added noise and the reference are the same."""
    if earlier is None or fresh is None or earlier.psnr_noisy is None or fresh.psnr_noisy is None:
        return False
    return math.isclose(earlier.psnr_noisy, fresh.psnr_noisy)
