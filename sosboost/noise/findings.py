"""Hot pixels, banding, specks and dither: always reported, and removed only on request."""

from dataclasses import dataclass
from typing import Any

from sosboost.notes import Kind, Note


@dataclass(frozen=True)
class Defects:
    """What the first frame shows. Stripes are the deviation of their offsets, in its units."""

    hot_pixels: int = 0
    row_stripes: float = 0.0
    column_stripes: float = 0.0
    wave: float = 0.0
    """The amplitude of interference."""
    no_data: float | None = None
    """The value of the dead pixels, if it seems to mean that there is no reading."""
    specks: int = 0
    dither: float = 0.0
    """The sigma that smooths it."""

    def as_record(self) -> dict[str, Any]:
        found = {name: value for name, value in vars(self).items() if value}
        return found if self.no_data is None else found | {"no_data": self.no_data}

    def notes(self, hot_pixels: bool = True, stripes: bool = True) -> list[Note]:
        """A note for each kind that was found and is asked about."""
        notes = []
        if hot_pixels and self.no_data is not None:
            notes.append(Note(Kind.NO_DATA, (self.no_data,)))
        elif hot_pixels and self.hot_pixels:
            notes.append(Note(Kind.HOT_PIXELS, (self.hot_pixels,)))
        if hot_pixels and self.specks:
            notes.append(Note(Kind.SPECKS))
        if self.dither:
            notes.append(Note(Kind.DITHER, (self.dither,)))
        sizes = {"rows": self.row_stripes, "columns": self.column_stripes}
        banded = [f"{name} by {size:.3g}" for name, size in sizes.items() if size]
        if stripes and banded:
            notes.append(Note(Kind.BANDING, (" and ".join(banded),)))
        if stripes and self.wave:
            notes.append(Note(Kind.WAVE, (self.wave,)))
        return notes


NO_DEFECTS = Defects()
