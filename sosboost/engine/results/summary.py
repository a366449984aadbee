"""The table of a batch, printed a row at a time as the images finish."""

import shutil
from collections import Counter
from collections.abc import Callable, Mapping, Sequence

from sosboost.engine.results.columns import (
    COLUMNS,
    GATE_COLUMNS,
    Column,
    Totals,
    figures_of,
    gate_figures,
)
from sosboost.engine.results.records import Record
from sosboost.engine.text import counted, fitted, printable, width_of

_STATUS = "seconds"
"""The column that shows the status of an image which this run did not make."""
_LEAST_NAME_WIDTH = 16
_GATE = "gate"
_LAYOUT = COLUMNS | GATE_COLUMNS | {_GATE: Column("gate", "", 4)}
_DISPENSABLE = ("psnr_noisy", "psnr_plain", "ssim", "steps", "sigma")
"""The columns that make room for a gate's on a narrow screen, in that order."""


class Table:
    """A column appears, under a new line of headings, once a row has something to say in it."""

    def __init__(self, show: Callable[[str], None], labels: Sequence[str], encoding: str) -> None:
        self._show, self._encoding = show, encoding
        self._widest = max(width_of(self._spelled(label)) for label in ["image", *labels])
        self._screen = shutil.get_terminal_size().columns
        self._totals = Totals()
        self._fields: list[str] = []
        self._rows = 0
        self._held: list[Record] = []
        self._is_gated = self._is_shortened = False
        self._methods: Counter[tuple[str | None, str]] = Counter()

    def add(self, record: Record) -> None:
        self._rows += 1
        self._is_gated |= record.gate is not None
        self._is_shortened |= bool(record.plain_pass and record.scores)
        if record.scheme and record.status != "failed":
            self._methods[record.denoiser, record.scheme] += 1
        figures = _figures(record)
        self._totals.add(figures)
        self._held.append(record)
        if figures or self._fields:  # Until then, the columns are not known.
            self._show_held()

    def finish(self) -> None:
        self._show_held()
        if self._rows > 1 and self._totals.telling():
            self._row("mean", self._totals.means(), {_GATE: ""})
        for (denoiser, scheme), count in self._methods.items():
            share = f", for {counted(count, 'image')}" if len(self._methods) > 1 else ""
            self._show(self._spelled(f"denoiser {denoiser}, scheme {scheme}{share}"))
        if self._is_shortened:
            self._show(
                "on photos the plain pass is BM3D's first stage, so gain is not over denoise"
            )

    def _show_held(self) -> None:
        telling = self._totals.telling()
        if (fields := self._fields_for(telling)) != self._fields:
            self._fields = fields
            headings = {field: _LAYOUT[field].heading for field in fields}
            if _STATUS not in telling:
                headings[_STATUS] = "status"
            self._line("image", list(headings.values()))
        for record in self._held:
            words = {} if record.status == "ok" else {_STATUS: record.status}
            if record.gate:
                words[_GATE] = record.gate["verdict"]
            self._row(record.input, _figures(record), words)
        self._held.clear()

    def _fields_for(self, telling: list[str]) -> list[str]:
        fields = [field for field in COLUMNS if field in telling or field == _STATUS]
        if not self._is_gated:
            return fields
        fields += [*(field for field in GATE_COLUMNS if field in telling), _GATE]
        room = self._screen - min(self._widest, _LEAST_NAME_WIDTH)
        for field in _DISPENSABLE:
            if field in fields and sum(_LAYOUT[each].width + 1 for each in fields) > room:
                fields.remove(field)
        return fields

    def _row(self, label: str, figures: Mapping[str, float], words: Mapping[str, str]) -> None:
        cells = [words.get(at, _LAYOUT[at].spelled(figures.get(at))) for at in self._fields]
        self._line(label, cells)

    def _line(self, label: str, cells: Sequence[str]) -> None:
        widths = [_LAYOUT[field].width for field in self._fields]
        spare = self._screen - sum(widths) - len(widths)
        gap = " " * (2 if self._widest + len(widths) <= spare else 1)
        name_width = min(self._widest, max(spare, _LEAST_NAME_WIDTH))
        figures = "".join(gap + cell.rjust(n) for cell, n in zip(cells, widths, strict=True))
        overflow = len(figures) - sum(widths) - len(gap) * len(widths)  # as of a sigma of 1.2e-05
        if len(gap) == 1:
            name_width -= overflow
        self._show((fitted(self._spelled(label), name_width) + figures).rstrip())

    def _spelled(self, label: str) -> str:
        return printable(label).encode(self._encoding, "backslashreplace").decode(self._encoding)


def _figures(record: Record) -> dict[str, float]:
    figures = figures_of(record.as_fields()) | gate_figures(record)
    if record.status != "ok":
        figures.pop(_STATUS, None)
    return figures
