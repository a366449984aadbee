"""What restoring gives: each frame's steps as they are made, and then its result."""

from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any, NamedTuple

from numpy.typing import NDArray

from sosboost.boosting.recipe import Recipe
from sosboost.compute.spans import Area
from sosboost.notes import Kind, Note


class Facts(NamedTuple):
    """How a frame was denoised."""

    noise: dict[str, Any]
    """The noise model, as the log has it."""
    recipe: Recipe
    steps: int = 0
    neighbours: int = 0
    """How many frames on each side it could draw on. It is 0 if the frame was denoised alone."""
    axis: int = 0
    """The axis of the stack's grid along which those lie."""
    notes: tuple[Note, ...] = ()
    scene_removed: float | None = None
    """How far what was removed repeats from frame to frame. A single picture has no figure."""
    is_shortened: bool = False
    """Whether the plain pass was BM3D's first stage alone."""

    @property
    def sigma(self) -> float:
        return self.noise["sigma"]

    def as_json(self) -> dict[str, Any]:
        recipe = asdict(replace(self.recipe, notes=()))
        notes = [(note.kind.name, note.values) for note in self.notes]
        return self._asdict() | {"recipe": recipe, "notes": notes}

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Facts":
        notes = tuple(Note(Kind[kind], tuple(values)) for kind, values in fields["notes"])
        recipe = Recipe(**fields["recipe"] | {"notes": ()})
        return cls(**fields)._replace(recipe=recipe, notes=notes)


class Restored(NamedTuple):
    """An `area` of a frame, denoised. The `image` is (H, W, C), in the input's units, unclipped."""

    frame: int
    area: Area
    image: NDArray
    facts: Facts


class Iterate(NamedTuple):
    """The estimate after step `number`. `image()` works it out, as few receivers need them all."""

    frame: int
    area: Area
    number: int
    total: int
    image: Callable[[], NDArray]


class Receiver(NamedTuple):
    """Results are handed on as they are made, so that no more than one block is in memory."""

    on_frame: Callable[[Restored], None]
    on_step: Callable[[Iterate], None] | None = None
