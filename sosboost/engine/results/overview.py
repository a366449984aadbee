"""What `--table` says of a batch: a row for each image, under a sentence with the outcome."""

from collections.abc import Sequence

from sosboost.engine.results.columns import COLUMNS, GATE_COLUMNS, figures_of, gate_figures
from sosboost.engine.results.records import Record
from sosboost.engine.results.tables import Cell, Heading, TextTable
from sosboost.engine.text import counted

_FIGURES = {"psnr": COLUMNS["psnr"], **GATE_COLUMNS, "ssim": COLUMNS["ssim"]}


def tally_of_gates(records: Sequence[Record]) -> str | None:
    """Such as "the gate failed for 2 of 5". None without a gate."""
    verdicts = [record.gate["verdict"] for record in records if record.gate]
    if not verdicts:
        return None
    if failed := verdicts.count("fail"):
        return f"the gate failed for {failed} of {len(verdicts)}"
    return f"the gate passed for {len(verdicts)} of {len(verdicts)}"


def overview_of(records: Sequence[Record], unreached: int) -> TextTable:
    figures = [figures_of(record.as_fields()) | gate_figures(record) for record in records]
    shown = {name: column for name, column in _FIGURES.items() if any(name in f for f in figures)}
    tally = tally_of_gates(records)
    headings = [Heading("image"), *(Heading(column.heading, True) for column in shown.values())]
    headings += [Heading("gate" if tally else "status"), Heading("notes")]
    rows = []
    for record, values in zip(records, figures, strict=True):
        row = [Cell(record.input, is_name=True)]
        row += [Cell(column.spelled(values.get(name))) for name, column in shown.items()]
        outcome = record.gate["verdict"] if record.gate else record.status
        rows.append([*row, Cell(outcome, bold=outcome in ("fail", "failed")), _notes(record)])
    caption = counted(len(records), "image") + (f": {tally}." if tally else ".")
    if unreached:
        caption += f" The run stopped with {counted(unreached, 'image')} left."
    return TextTable(headings, rows, caption)


def _notes(record: Record) -> Cell:
    why = record.gate["why"] if record.gate else None
    notes = dict.fromkeys([record.error or why, *record.warnings])
    return Cell("; ".join(filter(None, notes)))
