"""The means of a method at a noise level, over the images and the seeds."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean, stdev
from typing import NamedTuple

from sosboost.amount import Amount
from sosboost.boosting.method import AUTO
from sosboost.engine.commands.compare.grid import PLAIN, Combination
from sosboost.engine.results.records import Record


class Mean(NamedTuple):
    value: float
    spread: float | None
    """The sample standard deviation of the seeds' means, if there are several."""


@dataclass(frozen=True)
class Row:
    combination: Combination
    """That of its first seed."""
    by_seed: Sequence[Sequence[Record]]
    """A record for each image."""

    @property
    def records(self) -> list[Record]:
        return [record for records in self.by_seed for record in records]

    @property
    def gap(self) -> str | None:
        """Why it has no means. One over fewer images could not be compared with the others."""
        records = self.records
        failed = sum(record.status == "failed" for record in records)
        unmeasured = sum(record.scores is None for record in records)
        if not unmeasured:
            return None
        count, what = (failed, "failed") if failed else (unmeasured, "not measured")
        return what if count == len(records) else f"{count} of {len(records)} {what}"

    @property
    def scheme(self) -> str:
        """As it was asked for, and for `auto` with what that became."""
        asked = self.combination.scheme
        chosen = sorted({record.scheme or PLAIN for record in self.records if record.scores})
        return f"{asked} ({', '.join(chosen)})" if asked == AUTO and chosen else asked

    @property
    def method(self) -> str:
        return self.combination._replace(scheme=self.scheme).method

    def mean(self, figure_of: Callable[[Record], float | None]) -> Mean | None:
        """None unless every record has the figure."""
        means = []
        for records in self.by_seed:
            figures = [figure for figure in map(figure_of, records) if figure is not None]
            if self.gap or len(figures) < len(records):
                return None
            means.append(fmean(figures))
        has_spread = len(means) > 1 and all(map(math.isfinite, means))
        return Mean(fmean(means), stdev(means) if has_spread else None)

    def psnr_by_step(self) -> list[float]:
        """An image that stops early keeps its last PSNR through the later steps of the others."""
        if self.gap:
            return []
        curves = [_curve(record) for record in self.records]
        steps = range(max(map(len, curves)))
        return [fmean(curve[min(step, len(curve) - 1)] for curve in curves) for step in steps]


def _curve(record: Record) -> list[float]:
    """A log spells an infinite PSNR as null."""
    assert record.scores
    psnrs = record.scores.psnr_steps or [record.scores.psnr]
    return [psnr if isinstance(psnr, int | float) else math.inf for psnr in psnrs]


Levels = Mapping[Amount | None, Sequence[Row]]
"""The rows at each level of added noise."""


def rows_by_level(cells: Iterable[tuple[Combination, Record]]) -> Levels:
    methods: dict[Combination, dict[Combination, list[Record]]] = defaultdict(dict)
    for combination, record in cells:
        methods[combination._replace(seed=0)].setdefault(combination, []).append(record)
    levels = defaultdict(list)
    for method, seeds in methods.items():
        levels[method.add_noise].append(Row(next(iter(seeds)), list(seeds.values())))
    return levels
