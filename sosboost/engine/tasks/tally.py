"""One record for all the frames of a file, which need not have been treated alike."""

import math
from collections.abc import Sequence
from statistics import fmean

from sosboost.engine.results.records import Fields
from sosboost.restore.results import Restored

_NUMBERS = ("rho", "tau", "sigma_scale", "strength")


class Tally:
    """The frames of one stack. Its settings and noise model are those of its noisiest frame."""

    def __init__(self) -> None:
        self.settings: Fields = {}
        self.sigmas: list[float] = []
        self.is_shortened = False
        self.repeated: list[float] = []
        self.steps = self.neighbours = self.joined = 0
        self.axis: str | None = None
        self.group: int | None = None
        """The first of the stacks that it was denoised with, counted from 1."""
        self._noisiest = -1.0

    def add(self, restored: Restored, axes: str, origin: Fields | None) -> None:
        """`axes` has a letter for each axis that the stack's frames run through, if known.

        `origin` says where the noise model came from. None stands for a given sigma.
        """
        facts = restored.facts
        if facts.sigma >= self._noisiest:
            values = {name: getattr(facts.recipe, name) for name in _NUMBERS}
            self.settings = {name: None if v is None else float(v) for name, v in values.items()}
            model = facts.noise | ({"group": self.group} if self.group else {})
            self.settings["noise"] = None if origin is None else model | origin
            self.settings |= {"scheme": facts.recipe.scheme, "trial": facts.recipe.trial}
            self._noisiest = facts.sigma
        self.steps = max(self.steps, facts.steps)
        self.is_shortened |= facts.is_shortened
        if facts.scene_removed is not None:
            self.repeated.append(facts.scene_removed)
        if not restored.area.is_last:  # A wide frame counts once.
            return
        self.sigmas.append(float(facts.sigma))
        if facts.neighbours:
            self.neighbours = max(self.neighbours, facts.neighbours)
            self.joined += 1
            letter = axes[facts.axis : facts.axis + 1]
            self.axis = letter if letter in ("T", "Z") else str(facts.axis)


def joint_sigma(sigmas: Sequence[float]) -> float:
    """The root mean square, and exactly the common value if there is one."""
    if len(set(sigmas)) == 1:
        return sigmas[0]
    return math.hypot(*sigmas) / math.sqrt(len(sigmas))


def joint_noise(models: Sequence[Fields | None]) -> Fields | None:
    sigmas = [model["sigma"] for model in models if model]
    if len(models) == 1 or not sigmas:
        return models[0]
    return {"sigma": joint_sigma(sigmas), "stacks": list(models)}


def joint_fields(tallies: Sequence[Tally]) -> Fields:
    """Those fields of a file's `Record` that say how it was denoised."""
    neighbours = {
        "each_side": max(tally.neighbours for tally in tallies),
        "axis": ",".join(sorted({tally.axis for tally in tallies if tally.axis})) or None,
        "frames_joined": sum(tally.joined for tally in tallies),
        "frames": sum(len(tally.sigmas) for tally in tallies),
    }
    repeated = [round(fmean(one.repeated), 3) if one.repeated else None for one in tallies]
    is_stack = any(len(tally.sigmas) > 1 or tally.joined for tally in tallies)
    return tallies[0].settings | {
        "sigma": joint_sigma([joint_sigma(tally.sigmas) for tally in tallies]),
        "steps": max(tally.steps for tally in tallies),
        "noise": joint_noise([tally.settings["noise"] for tally in tallies]),
        "neighbours": neighbours if is_stack else None,
        "plain_pass": "first stage" if any(one.is_shortened for one in tallies) else None,
        "scene_removed": repeated if any(tally.repeated for tally in tallies) else None,
    }
