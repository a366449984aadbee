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
from sosboost.engine.results.staleness import OutputState
from sosboost.engine.text import listed, read_text

# Up to version 3, a log told why an output was kept only by how a warning ended.
_OLD_ENDINGS = {"stale": "; --update redoes it", "edited": "; delete or move it to have it redone"}


class Earlier(NamedTuple):
    """The last record of each output in a log, and the lines that could not be read."""

    records: list[Record]
    damaged_lines: list[int]

    def damage(self, log: Path | None) -> list[str]:
        if not self.damaged_lines:
            return []
        lines = listed(list(map(str, self.damaged_lines)))
        if len(self.damaged_lines) > 1:
            return [f"{log}: lines {lines} are damaged, so their images count as not logged"]
        return [f"{log}: line {lines} is damaged, so its image counts as not logged"]


def read_earlier(log: Path | None) -> Earlier:
    if not (log and log.is_file()):
        return Earlier([], [])
    latest: dict[Hashable, Record] = {}
    damaged = set()
    for entry in entries_in(read_text(log, errors="replace", keep_line_ends=True)):
        texts = (entry.fields.get(field) for field in ("output", "status", *DIGESTS))
        if entry.fault or not all(isinstance(each, str | None) for each in texts):
            damaged.add(entry.line)
            continue
        record = _migrated(Record.from_fields(entry.fields))
        latest[record.key] = record
    return Earlier(list(latest.values()), sorted(damaged))


def _migrated(record: Record) -> Record:
    """A record of any release as today's version spells it."""
    if (record.log_version or 1) < 4:
        for kept_as, ending in _OLD_ENDINGS.items():
            if found := [warning for warning in record.warnings if warning.endswith(ending)]:
                record.kept_as, record.run_warnings = kept_as, found
    record.log_version = LOG_VERSION
    return record


def carried(
    records: Sequence[Record], own: Collection[Hashable], inputs: Collection[str], everything: bool
) -> list[Record]:
    """The records that start the log of a run on `inputs`: by default, those of outputs on disk.

    A comparison's records are its outputs. Those with a key in `own` become what the run would
    log if it did not get to them.
    """

    def lasts(record: Record) -> bool:
        if record.combination:
            return True
        if record.output:
            return everything or os.path.lexists(record.output)
        is_gone = record.is_left_out and not os.path.lexists(record.input)
        return everything and record.input not in inputs and not is_gone

    def untouched(record: Record) -> Record:
        if record.key in own and record.status == "ok" and os.path.lexists(record.output or ""):
            return replace(record, status="skipped", gate=None)
        return record

    return [untouched(record) for record in records if lasts(record)]


def skipped_record(fresh: Record, state: OutputState, measures: bool) -> Record:
    """The record of a skipped image, with as much of the earlier one as is still true.

    The digests always stay. They are what lets the next run tell that the output was edited.
    """
    earlier = state.record
    if earlier is None or fresh.status != "skipped":
        return fresh
    kept = {field: getattr(earlier, field) for field in (*DIGESTS, "settings")}
    record = replace(fresh, **kept)
    if not state.same_input:
        return record
    edited = state.edited or earlier.kept_as == "edited"
    if not measures or (not edited and _same_noise(earlier.scores, fresh.scores)):
        record = replace(earlier, input=fresh.input, output=fresh.output, status=fresh.status)
    lasting = [each for each in earlier.warnings if each not in (earlier.run_warnings or ())]
    warnings = list(dict.fromkeys([*lasting, *fresh.warnings]))
    return replace(record, warnings=warnings, run_warnings=None, kept_as=None)


def why_kept(job: Job, state: OutputState) -> tuple[str, str] | None:
    """For a skipped output that is not current: the value of `kept_as`, and the warning."""
    if state.edited:
        advice = "delete or move it to have it redone"
        return "edited", f"kept {job.output_label}, as it has changed since it was logged; {advice}"
    if state.stale_because:
        return "stale", f"kept {job.output_label}, though {state.stale_because}; --update redoes it"
    return None


def failed_record(fresh: Record, earlier: Record | None) -> Record:
    """A failure leaves the earlier output on disk, so the log must go on knowing it."""
    return replace(fresh, output_sha256=earlier.output_sha256 if earlier else None)


def _same_noise(earlier: Scores | None, fresh: Scores | None) -> bool:
    """Equal noisy PSNRs show that the added noise and the reference are the same."""
    if earlier is None or fresh is None or earlier.psnr_noisy is None or fresh.psnr_noisy is None:
        return False
    return math.isclose(earlier.psnr_noisy, fresh.psnr_noisy)
