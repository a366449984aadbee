"""The table of a comparison: a row for each method, and a group of rows for each noise level."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from sosboost.engine.commands.compare.means import Levels, Row
from sosboost.engine.results.records import Record
from sosboost.engine.results.tables import Cell, Heading, TextTable
from sosboost.engine.text import counted


class _Measure(NamedTuple):
    heading: str
    of: Callable[[Record], float | None]
    decimals: int
    best_of: Callable[[list[float]], float]
    shows_spread: bool = True


_MEASURES = (
    _Measure("PSNR (dB)", lambda record: record.psnr, 2, max),
    _Measure("SSIM", lambda record: record.scores.ssim if record.scores else None, 4, max),
    _Measure("Time (s)", lambda record: record.seconds, 2, min, shows_spread=False),
)


def table_of(levels: Levels) -> TextTable:
    headings = [] if None in levels else [Heading("Sigma", is_figure=True)]
    headings += [Heading("Denoiser"), Heading("Scheme")]
    headings += [Heading(measure.heading, is_figure=True) for measure in _MEASURES]
    lines: list[list[Cell]] = []
    group_starts = []
    for level, rows in levels.items():
        group_starts.append(len(lines))
        columns = [_column(measure, rows) for measure in _MEASURES]
        for row, psnr, *others in zip(rows, *columns, strict=True):
            line = [Cell(str(level))] if level else []
            line += [Cell(row.combination.denoiser, is_name=True), Cell(row.scheme)]
            lines.append([*line, Cell(row.gap) if row.gap else psnr, *others])
    return TextTable(headings, lines, _caption(levels), group_starts)


def _column(measure: _Measure, rows: Sequence[Row]) -> list[Cell]:
    """Figures that read the same are equally good, and one that stands alone beats nothing."""
    means, decimals = [row.mean(measure.of) for row in rows], measure.decimals
    rounded = [round(mean.value, decimals) for mean in means if mean]
    best = measure.best_of(rounded) if len(rounded) > 1 else None
    cells = []
    for mean in means:
        if mean is None:
            cells.append(Cell("-"))
            continue
        text = f"{mean.value:.{decimals}f}"
        if measure.shows_spread and mean.spread is not None:
            text += f" ± {mean.spread:.{decimals}f}"
        cells.append(Cell(text, bold=round(mean.value, decimals) == best))
    return cells


def _caption(levels: Levels) -> str:
    by_seed = next(iter(levels.values()))[0].by_seed
    images = counted(len(by_seed[0]), "image")
    if len(by_seed) == 1:
        return f"Means over {images}."
    return f"Means over {images} and {len(by_seed)} seeds, ± the standard deviation between seeds."
