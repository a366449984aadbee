"""Where the outcome of each image goes: the log, the terminal, the gates and the report."""

import sys
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from contextlib import ExitStack, closing
from pathlib import Path

from sosboost.engine.planning.plan import Job, renews_baseline
from sosboost.engine.planning.request import ImageOptions, Request
from sosboost.engine.results.console import Console, say
from sosboost.engine.results.gates import Gates
from sosboost.engine.results.log_writer import LogWriter
from sosboost.engine.results.receipts import remove_receipt
from sosboost.engine.results.records import Record, key_for, left_out_record, strict, to_json
from sosboost.engine.results.report import Preview, Report
from sosboost.engine.results.resume import carried, failed_record, skipped_record, why_kept
from sosboost.engine.results.staleness import OutputState
from sosboost.engine.results.summary import Table
from sosboost.engine.tasks.work import Outcome, publishing
from sosboost.engine.text import cause_of, command_line, counted

FILE_FAILED = 1
GATE_FAILED = 3


class Recorder:
    def __init__(
        self,
        request: Request,
        options: ImageOptions,
        jobs: Sequence[Job],
        states: Sequence[OutputState],
        left_out: Mapping[str, str],
        gates: Gates,
        console: Console,
    ) -> None:
        self._request, self._options = request, options
        self._jobs, self._states = jobs, states
        self._left_out = [left_out_record(*each) for each in left_out.items()]
        self._size = len(jobs) + len(left_out)
        self._earlier: dict[Hashable, Record] = {}
        self._unlogged: list[Path] = []
        self._gates, self._console = gates, console
        self._statuses: Counter[str] = Counter()
        self._warned = 0
        self._disk_is_full = False
        self._renews_baseline = renews_baseline(request)
        self._log: LogWriter | None = None
        self._table: Table | None = None
        self._report: Report | None = None

    def open(self, earlier: Sequence[Record], files: ExitStack) -> None:
        """`earlier` are the records that the log had when the run was planned."""
        request, console = self._request, self._console
        self._earlier = {record.key: record for record in earlier}
        if request.log:
            self._log = LogWriter(request.log, self._keys(), console.note)
            files.callback(self._log.close)
            if not self._renews_baseline:
                self._open_log(self._log)
            for position, record in enumerate(self._left_out, len(self._jobs)):
                self._log.add(position, record)
        if not (request.json or request.quiet):
            labels = [job.label for job in self._jobs] + [each.input for each in self._left_out]
            if self._jobs[0].to_stdout:
                self._table = Table(say, labels, sys.stderr.encoding or "utf-8")
            else:
                self._table = Table(console.result, labels, console.encoding)
        if request.report:
            title = " ".join(request.command[:2]) or "sosboost"
            report = Report(title, self._size, command_line(request.command))
            self._report = files.enter_context(closing(report))

    def _keys(self) -> list[Hashable]:
        keys = [key_for(job.label, job.output_label) for job in self._jobs]
        return keys + [record.key for record in self._left_out]

    def _open_log(self, log: LogWriter) -> None:
        """Each earlier record stays until it is replaced, so that a kill loses none."""
        inputs = {job.label for job in self._jobs} | {record.input for record in self._left_out}
        own, update = set(self._keys()), self._request.update
        log.open(lambda records: carried(records, own, inputs, update or log.overlaps))

    def keep(self, position: int, outcome: Outcome) -> None:
        """Complete the outcome's record, and log it."""
        job, state, record = self._jobs[position], self._states[position], outcome.record
        if outcome.image:
            try:
                self._console.image(outcome.image)
            except OSError as error:
                cause = f"{record.input}: cannot write to standard output: {cause_of(error)}"
                record.status, record.error = "failed", cause
        notes = [note.removeprefix(f"{job.label}: ") for note in (*job.notes, *outcome.notes)]
        record.warnings = list(notes)
        run_warnings = list(self._gates.doubts(record))
        if job.skip:
            measures = bool(self._request.reference or self._options.add_noise)
            record = skipped_record(record, state, measures)
            if kept := why_kept(job, state):
                record.kept_as, warning = kept
                run_warnings.append(warning)
        if record.status == "failed":
            record = failed_record(record, self._earlier.get(record.key))
        record.warnings = list(dict.fromkeys([*record.warnings, *run_warnings]))
        record.run_warnings = run_warnings or None
        outcome.record, outcome.notes = record, (*notes, *run_warnings)
        self._statuses[record.status] += 1
        self._warned += bool(outcome.notes)
        self._disk_is_full |= outcome.disk_is_full
        if self._log:
            self._log.add(position, record)
        if job.output and record.status == "ok":
            self._unlogged.append(job.output)
        if not self._renews_baseline:
            self._remove_receipts()

    def _remove_receipts(self) -> None:
        while self._unlogged:
            remove_receipt(self._unlogged.pop())

    def show(self, outcome: Outcome) -> None:
        record = outcome.record
        for remark in outcome.remarks:
            self._console.note(remark)
        for note in outcome.notes:
            self._console.note(note, about=record.input)
        if record.status == "failed":
            say(f"Error: {record.error}")
        elif self._gates.lacks_baseline(record):
            self._console.note("the baseline has no PSNR to compare with", about=record.input)
        self._gates.judge(record)
        self._list(record, outcome.preview)
        self._console.show_overdue_notes()

    def _list(self, record: Record, preview: Preview | None = None) -> None:
        if self._request.json:
            self._console.result(to_json(record.as_fields()))
        if self._table:
            self._table.add(record)
        if self._report:
            self._report.add(strict(record.as_fields()), preview)

    def should_stop(self) -> bool:
        request = self._request
        gated = request.baseline or request.min_psnr is not None
        only_prints = not (request.output or request.log or request.report or gated)
        return self._stops_because() is not None or (self._console.reader_left and only_prints)

    def _stops_because(self) -> str | None:
        if self._disk_is_full:
            return "the disk is full"
        failed = self._statuses["failed"] or self._gates.failures
        return "of --fail-fast" if self._request.fail_fast and failed else None

    def finish(self) -> int:
        """Sum up, and return the exit code."""
        for record in self._left_out:
            self._list(record)
        if self._table:
            self._table.finish()
        self._console.show_notes()
        for fault in self._gates.failures:
            say(f"Gate failed: {fault}")
        left = len(self._jobs) - self._statuses.total()
        if left and self._stops_because():
            say(f"Stopped with {counted(left, 'image')} left, because {self._stops_because()}.")
        self._statuses["skipped"] += len(self._left_out)
        if self._report and self._request.report:
            with publishing(self._request.report) as target:
                self._report.write(target)
        done, skipped, failed = (self._statuses[each] for each in ("ok", "skipped", "failed"))
        code = FILE_FAILED if failed else GATE_FAILED if self._gates.failures else 0
        if self._renews_baseline and code:
            say(f"{self._request.log} is also the baseline, so this run has left it as it was")
        elif self._log:
            self._close_log(self._log, is_complete=not left)
        if self._statuses.total() > 1 or skipped:
            total = counted(self._statuses.total(), "image")
            warned = f"; {self._warned} with warnings" if self._warned else ""
            self._console.note(f"{total}: {done} done, {skipped} skipped, {failed} failed{warned}")
        return code

    def _close_log(self, log: LogWriter, is_complete: bool) -> None:
        if self._renews_baseline:
            self._open_log(log)
        if dropped := log.close(drops_others=is_complete and not self._request.update):
            self._console.note(
                f"{self._request.log} has lost {counted(dropped, 'record')} of other outputs; "
                "a run with --update keeps them"
            )
        self._remove_receipts()
