"""Where the outcome of each cell goes: to the log at once, and at the end to the summaries."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from sosboost.engine.commands.compare.grid import Combination
from sosboost.engine.commands.compare.means import rows_by_level
from sosboost.engine.commands.compare.sheet import Pictured, write_sheet
from sosboost.engine.commands.compare.table import table_of
from sosboost.engine.planning.plan import Job
from sosboost.engine.planning.request import Request
from sosboost.engine.results.console import Console, say
from sosboost.engine.results.crops import Crops
from sosboost.engine.results.gates import Gates
from sosboost.engine.results.records import Record
from sosboost.engine.results.staleness import OutputState
from sosboost.engine.results.tables import TextTable, as_latex, as_markdown, as_plain_text
from sosboost.engine.running.recorder import Recorder
from sosboost.engine.tasks.work import Outcome, publishing


class GridRecorder(Recorder):
    """`crops` are those that an earlier sheet has for this one, by the position of their job."""

    unit = "run"

    def __init__(
        self,
        request: Request,
        jobs: Sequence[Job],
        states: Sequence[OutputState],
        left_out: Mapping[str, str],
        console: Console,
        combinations: Sequence[Combination],
        refusals: Mapping[str | None, str],
        crops: Mapping[int, Crops],
    ) -> None:
        super().__init__(request, False, jobs, states, left_out, Gates(request, jobs), console)
        self._combinations = {each.name: each for each in combinations}
        self._refusals, self._crops = refusals, dict(crops)
        self._told: set[tuple[str, str]] = set()

    def _open_table(self) -> None:
        """No row is known before all its cells are, so the table comes at the end."""

    def keep(self, position: int, outcome: Outcome) -> None:
        super().keep(position, outcome)
        self._records[position] = outcome.record
        if outcome.crops:
            self._crops[position] = outcome.crops

    @property
    def measured(self) -> int:
        return sum(record.scores is not None for record in self._records.values())

    def _tell(self, outcome: Outcome) -> None:
        """Each message names its method, and is not repeated for every seed and noise level."""
        record = outcome.record
        method = self._combinations[str(record.combination)].method
        for remark in outcome.remarks:
            self._console.note(f"{method}: {remark}")
        for note in outcome.notes:
            if self._is_news(record.input, message := f"{note} ({method})"):
                self._console.note(message, about=record.input)
        was_announced = record.combination in self._refusals
        if record.error and not was_announced and self._is_news(method, record.error):
            say(f"Error: {method}: {record.error}")

    def _is_news(self, subject: str, message: str) -> bool:
        is_news = (subject, message) not in self._told
        self._told.add((subject, message))
        return is_news

    def _write_summaries(self, records: Sequence[Record]) -> None:
        request = self._request
        cells = [
            (self._combinations[str(job.combination)], self._records.get(at, Record(job.label)))
            for at, job in enumerate(self._jobs)
        ]
        levels = rows_by_level(cells)
        table = table_of(levels)
        if not (request.json or request.quiet):
            self._console.result(as_plain_text(table, self._console.encoding))
        if request.table:
            _write_table(table, request.table)
        if request.plot:
            from sosboost.engine.commands.compare.plot import write_plot

            with publishing(request.plot) as target:
                write_plot(levels, target, request.plot.suffix[1:].lower())
        if request.sheet:
            shown = [at for at, job in enumerate(self._jobs) if job.is_pictured]
            with publishing(request.sheet) as target:
                write_sheet([Pictured(*cells[at], self._crops.get(at)) for at in shown], target)


def _write_table(table: TextTable, path: Path) -> None:
    spell = as_latex if path.suffix.lower() == ".tex" else as_markdown
    with publishing(path) as target:
        target.write(spell(table).encode())
