"""The table of a batch, printed a row at a time as the images finish."""

import shutil
from collections.abc import Callable, Mapping, Sequence

from sosboost.engine.results.columns import COLUMNS, Totals, figures_of
from sosboost.engine.results.records import Record
from sosboost.engine.text import fitted, printable, width_of

_STATUS = "seconds"
"""The column that shows the status of an image which this run did not make."""
_LEAST_NAME_WIDTH = 16


class Table:
    """A column appears, under a new line of headings, once a row has something to say in it."""

    def __init__(self, show: Callable[[str], None], labels: Sequence[str], encoding: str) -> None:
        self._show, self._encoding = show, encoding
        self._widest = max(width_of(self._spelled(label)) for label in ["image", *labels])
        self._screen = shutil.get_terminal_size().columns
        self._totals = Totals()
        self._fields: list[str] = []
        self._rows = 0
        self._held: list[tuple[str, str]] = []

    def add(self, record: Record) -> None:
        self._rows += 1
        figures = figures_of(record.as_fields())
        if record.status != "ok":
            figures.pop(_STATUS, None)
        self._totals.add(figures)
        if figures or self._fields:
            self._start_columns()
            self._row(record.input, figures, record.status)
        else:  # the columns are not known yet
            self._held.append((record.input, record.status))

    def finish(self) -> None:
        self._start_columns()
        if self._rows > 1 and self._totals.telling():
            self._row("mean", self._totals.means(), "ok")

    def _start_columns(self) -> None:
        telling = self._totals.telling()
        fields = list(dict.fromkeys([*telling, _STATUS]))
        if fields != self._fields:
            self._fields = fields
            headings = [COLUMNS[each].heading if each in telling else "status" for each in fields]
            self._line("image", headings)
        for label, status in self._held:
            self._row(label, {}, status)
        self._held.clear()

    def _row(self, label: str, figures: Mapping[str, float], status: str) -> None:
        cells = [
            format(figures[field], COLUMNS[field].layout) if field in figures else "-"
            for field in self._fields
        ]
        self._line(label, cells if status == "ok" else [*cells[:-1], status])

    def _line(self, label: str, cells: Sequence[str]) -> None:
        widths = [COLUMNS[field].width for field in self._fields]
        spare = self._screen - sum(widths) - len(widths)
        gap = " " * (2 if self._widest + len(widths) <= spare else 1)
        name_width = min(self._widest, max(spare, _LEAST_NAME_WIDTH))
        figures = "".join(gap + cell.rjust(n) for cell, n in zip(cells, widths, strict=True))
        overflow = len(figures) - sum(widths) - len(gap) * len(widths)  # as of a sigma of 1.2e-05
        if len(gap) == 1:
            name_width -= overflow
        self._show(fitted(self._spelled(label), name_width) + figures)

    def _spelled(self, label: str) -> str:
        return printable(label).encode(self._encoding, "backslashreplace").decode(self._encoding)
