"""Where the outcome of each image goes: the log, the terminal, the gates and the report."""

import sys
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from contextlib import ExitStack, closing
from pathlib import Path

from sosboost.engine.planning.plan import Job, renews_baseline
from sosboost.engine.planning.request import Request
from sosboost.engine.results.console import Console, say
from sosboost.engine.results.gates import Gates
from sosboost.engine.results.junit import as_junit
from sosboost.engine.results.log_writer import LogWriter
from sosboost.engine.results.networks import networks_digest
from sosboost.engine.results.overview import overview_of, tally_of_gates
from sosboost.engine.results.receipts import remove_receipt
from sosboost.engine.results.records import Record, key_for, left_out_record, strict, to_json
from sosboost.engine.results.report import Preview, Report
from sosboost.engine.results.resume import carried, failed_record, skipped_record, why_kept
from sosboost.engine.results.staleness import OutputState
from sosboost.engine.results.summary import Table
from sosboost.engine.results.tables import as_markdown
from sosboost.engine.running.sidecars import copy_sidecars
from sosboost.engine.running.touching import touch_for_make
from sosboost.engine.tasks.work import Outcome, publishing
from sosboost.engine.text import cause_of, command_line, counted

FILE_FAILED = 1
GATE_FAILED = 3


class Recorder:
    """`rescores` says whether an output that is skipped gets measured again."""

    unit = "image"
    """What one job is called."""

    def __init__(
        self,
        request: Request,
        rescores: bool,
        jobs: Sequence[Job],
        states: Sequence[OutputState],
        left_out: Mapping[str, str],
        gates: Gates,
        console: Console,
    ) -> None:
        self._request, self._rescores = request, rescores
        self._jobs, self._states = jobs, states
        self._left_out = _absent_records(left_out, gates)
        self._records: dict[int, Record] = {}
        self._gate_has_failed = bool(gates.missing)
        self._earlier: dict[Hashable, Record] = {}
        self._unlogged: list[Path] = []
        self._gates, self._console = gates, console
        self._statuses: Counter[str] = Counter()
        self._warned = 0
        self._disk_is_full = False
        self._renews_baseline = renews_baseline(request)
        self._title = " ".join(request.command[:2]) or "sosboost"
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
            self._open_table()
        if request.report:
            report = Report(
                self._title, len(self._jobs) + len(self._left_out), command_line(request.command)
            )
            self._report = files.enter_context(closing(report))

    def _open_table(self) -> None:
        labels = [job.label for job in self._jobs] + [each.input for each in self._left_out]
        if self._jobs[0].to_stdout:
            self._table = Table(say, labels, sys.stderr.encoding or "utf-8")
        else:
            self._table = Table(self._console.result, labels, self._console.encoding)

    def _keys(self) -> list[Hashable]:
        keys = [key_for(job.label, job.output_label, job.combination) for job in self._jobs]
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
        record.warnings, record.combination = list(notes), job.combination
        record = self._with_history(job, state, record)
        run_warnings = list(self._gates.doubts(record))
        record.gate = self._gates.judge(record)
        if record.gate and record.gate["verdict"] == "fail":
            self._gate_has_failed = True
        elif record.gate and record.gate["why"]:
            run_warnings.append(record.gate["why"])
        if job.skip and (kept := why_kept(job, state)):
            record.kept_as, warning = kept
            run_warnings.append(warning)
        if job.output and record.status != "failed":
            run_warnings += self._attend_to(job.output, job, state)
        record.warnings = list(dict.fromkeys([*record.warnings, *run_warnings]))
        record.run_warnings = run_warnings or None
        outcome.record, outcome.notes = record, (*notes, *run_warnings)
        if self._request.is_gated or self._request.table or self._request.junit:
            self._records[position] = record
        self._statuses[record.status] += 1
        self._warned += bool(outcome.notes)
        self._disk_is_full |= outcome.disk_is_full
        if self._log:
            self._log.add(position, record)
        if job.output and record.status == "ok":
            self._unlogged.append(job.output)
        if not self._renews_baseline:
            self._remove_receipts()

    def _with_history(self, job: Job, state: OutputState, record: Record) -> Record:
        if record.status == "failed":
            return failed_record(record, self._earlier.get(record.key))
        if job.skip:
            return skipped_record(record, state, self._rescores)
        if record.scores:
            record.networks = networks_digest()
        return record

    def _attend_to(self, output: Path, job: Job, state: OutputState) -> list[str]:
        """Do what an output needs whether this run has made it or not, and return any warnings."""
        if self._request.update and state.current and state.record:
            touch_for_make(output, job, self._request)
        return list(copy_sidecars(job.source, output)) if isinstance(job.source, Path) else []

    def _remove_receipts(self) -> None:
        while self._unlogged:
            remove_receipt(self._unlogged.pop())

    def show(self, outcome: Outcome) -> None:
        self._tell(outcome)
        self._list(outcome.record, outcome.preview)
        self._console.show_overdue_notes()

    def _tell(self, outcome: Outcome) -> None:
        record = outcome.record
        for remark in outcome.remarks:
            self._console.note(remark)
        for note in outcome.notes:
            self._console.note(note, about=record.input)
        if record.status == "failed":
            say(f"Error: {record.error}")

    def _list(self, record: Record, preview: Preview | None = None) -> None:
        if self._request.json:
            self._console.result(to_json(record.as_fields()))
        if self._table:
            self._table.add(record)
        if self._report:
            self._report.add(strict(record.as_fields()), preview)

    def should_stop(self) -> bool:
        request = self._request
        only_prints = not (request.output or request.log or request.summaries or request.is_gated)
        return self._stops_because() is not None or (self._console.reader_left and only_prints)

    def _stops_because(self) -> str | None:
        if self._disk_is_full:
            return "the disk is full"
        failed = self._statuses["failed"] or self._gate_has_failed
        return "of --fail-fast" if self._request.fail_fast and failed else None

    def finish(self) -> int:
        """Sum up, and return the exit code."""
        for record in self._left_out:
            self._list(record)
        if self._table:
            self._table.finish()
        self._console.show_notes()
        records = [*(self._records[at] for at in sorted(self._records)), *self._left_out]
        for record in records:
            if record.gate and record.gate["verdict"] == "fail":
                say(f"Gate failed: {record.input}: {record.gate['why']}")
        left = len(self._jobs) - self._statuses.total()
        if left and self._stops_because():
            say(f"Stopped with {counted(left, self.unit)} left, because {self._stops_because()}.")
        self._statuses["skipped"] += len(self._left_out)
        self._write_summaries(records)
        done, skipped, failed = (self._statuses[each] for each in ("ok", "skipped", "failed"))
        code = FILE_FAILED if failed else GATE_FAILED if self._gate_has_failed else 0
        if self._renews_baseline and code:
            say(f"{self._request.log} is also the baseline, so this run has left it as it was")
        elif self._log:
            self._close_log(self._log, is_complete=not left)
        tally = tally_of_gates(records)
        if self._statuses.total() > 1 or skipped or tally:
            total = counted(self._statuses.total(), self.unit)
            parts = [f"{total}: {done} done, {skipped} skipped, {failed} failed"]
            if self._warned:
                parts.append(f"{self._warned} with warnings")
            if tally:
                parts.append(tally)
            self._console.note("; ".join(parts))
        return code

    def _write_summaries(self, records: Sequence[Record]) -> None:
        request = self._request
        unreached = [job.label for at, job in enumerate(self._jobs) if at not in self._records]
        if request.table:
            with publishing(request.table) as target:
                target.write(as_markdown(overview_of(records, len(unreached))).encode())
        if request.junit:
            with publishing(request.junit) as target:
                target.write(as_junit(self._title, records, unreached))
        if self._report and request.report:
            with publishing(request.report) as target:
                self._report.write(target)

    def _close_log(self, log: LogWriter, is_complete: bool) -> None:
        if self._renews_baseline:
            self._open_log(log)
        if dropped := log.close(drops_others=is_complete and not self._request.update):
            self._console.note(
                f"{self._request.log} has lost {counted(dropped, 'record')} of other outputs; "
                "a run with --update keeps them"
            )
        self._remove_receipts()


def _absent_records(left_out: Mapping[str, str], gates: Gates) -> list[Record]:
    """Of the images that were passed over, and of those that only the baseline has."""
    records = {label: left_out_record(label, reason) for label, reason in left_out.items()}
    for name, verdict in gates.missing.items():
        records.setdefault(name, Record(name, status="skipped")).gate = verdict
    return list(records.values())
