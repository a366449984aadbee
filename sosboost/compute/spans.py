"""Parts of an axis and of a plane, each with the margins that work on it looks at."""

from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

from sosboost.compute.windows import Window


def as_slice(indices: range) -> slice:
    return slice(indices.start, indices.stop, None if indices.step == 1 else indices.step)


class Span(NamedTuple):
    """Along an axis of `length`, the indices that are delivered and those that are looked at.

    `seen` passes the ends of an axis that wraps.
    """

    own: range
    seen: range
    length: int

    @classmethod
    def whole(cls, length: int) -> "Span":
        return cls(range(length), range(length), length)

    def positions(self, indices: range | None = None) -> range:
        """Where `indices`, or else the span's own, lie among those seen."""
        indices = self.own if indices is None else indices
        first = self.seen.index(indices.start)
        return range(first, first + len(indices))

    def inner(self, indices: range | None = None) -> slice:
        return as_slice(self.positions(indices))


def spans_between(edges: Iterable[int], length: int, margin: int, wrap: bool = False) -> list[Span]:
    """Cut an axis at the inner `edges`, and give each part a `margin` on both sides."""
    beyond = min(margin, length) if wrap else 0
    return [
        Span(
            range(start, stop),
            range(max(start - margin, -beyond), min(stop + margin, length + beyond)),
            length,
        )
        for start, stop in pairwise([0, *edges, length])
    ]


class Area(NamedTuple):
    rows: Span
    columns: Span

    @classmethod
    def whole(cls, height: int, width: int) -> "Area":
        return cls(Span.whole(height), Span.whole(width))

    @classmethod
    def of(cls, window: Window, height: int, width: int) -> "Area":
        """A window of a plane, with no margins."""
        rows, columns = range(height)[window[0]], range(width)[window[1]]
        return cls(Span(rows, rows, height), Span(columns, columns, width))

    @property
    def window(self) -> Window:
        """The pixels that it delivers."""
        return as_slice(self.rows.own), as_slice(self.columns.own)

    @property
    def inner(self) -> Window:
        """Where those lie among the pixels that it looks at."""
        return self.rows.inner(), self.columns.inner()

    def windows_seen(self) -> list[Window]:
        """The parts of the plane that it looks at, from left to right. Only wrapping makes more."""
        _, seen, length = self.columns
        inside = max(seen.start, 0), min(seen.stop, length)
        parts = (length + seen.start, length), inside, (0, seen.stop - length)
        return [(as_slice(self.rows.seen), slice(*ends)) for ends in parts if ends[0] < ends[1]]

    @property
    def corner(self) -> tuple[int, int]:
        return self.rows.own.start, self.columns.own.start

    @property
    def is_part(self) -> bool:
        return any(len(span.own) < span.length for span in self)

    @property
    def is_last(self) -> bool:
        return all(span.own.stop == span.length for span in self)

    @property
    def share(self) -> float:
        """The share of the plane's pixels that it delivers."""
        return len(self.rows.own) * len(self.columns.own) / self.rows.length / self.columns.length
