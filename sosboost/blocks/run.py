"""Restore a stack block by block: load each block, have it restored, and join the results."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from sosboost.blocks.join import Joiner
from sosboost.blocks.plan import Block, plan
from sosboost.blocks.stack import NoisyStack
from sosboost.boosting.method import Method
from sosboost.compute.progress import part
from sosboost.compute.spans import as_slice
from sosboost.restore.core import restore_run
from sosboost.restore.noise_runs import surveyed_runs
from sosboost.restore.results import Iterate, Receiver, Restored
from sosboost.restore.scenes import Run
from sosboost.restore.survey import NoiseSource, Survey

Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]
Work = Callable[[Receiver], None]
"""It gives the results of one block to a receiver."""


class SavedBlocks(Protocol):
    """The blocks that an earlier run has finished, and the place where this run keeps its own."""

    def has(self, stack: str, block: Block) -> bool: ...

    def replay(self, stack: str, block: Block, receiver: Receiver) -> None: ...

    def saving(
        self, stack: str, block: Block, receiver: Receiver
    ) -> AbstractContextManager[Receiver]:
        """The block is finished if the context ends with no error."""


class Running(NamedTuple):
    """Where blocks are restored and kept."""

    map: Map | None = None
    """A `map` that runs in other processes."""
    saved: SavedBlocks | None = None
    folder: Path | None = None
    """Where a scratch file may lie."""
    whole_frames: bool = False
    """Whether even a wide plane is one block."""


HERE = Running()


class Task(NamedTuple):
    """All that is needed to restore a block, in any process."""

    block: Block
    pixels: NDArray
    source: NoiseSource
    data_range: float | None
    method: Method


def restore_stack(
    stack: NoisyStack, method: Method, receiver: Receiver, running: Running = HERE
) -> None:
    """Give each frame of `stack` to the `receiver`; a wide frame comes in several areas.

    Missing pixels come back as NaN. Progress is counted in frames.
    """
    blocks, saved, joiner = plan(stack, method, running.whole_frames), running.saved, Joiner()
    finished = {block for block in blocks if saved and saved.has(stack.name, block)}
    tasks = tasks_for(stack, [block for block in blocks if block not in finished], method)
    elsewhere = running.map if len(blocks) - len(finished) > 1 else None
    work = _work_on(tasks, elsewhere, with_steps=receiver.on_step is not None)
    for block in blocks:
        joining = _joining(block, joiner, receiver)
        with part(len(block.frames.own) * block.area.share):
            if saved and block in finished:
                saved.replay(stack.name, block, joining)
                continue
            with saved.saving(stack.name, block, joining) if saved else nullcontext(joining) as to:
                next(work)(to)
    next(work, None)  # A cluster's `map` closes its connection when it runs out.


def tasks_for(stack: NoisyStack, blocks: Iterable[Block], method: Method) -> Iterator[Task]:
    """Load the blocks, one at a time. The parts of a plane share one survey of it."""
    surveys: dict[range, Survey] = {}
    for block in blocks:
        frames, source = block.frames.seen, stack.source
        if block.area.is_part:
            if frames not in surveys:
                sample = stack.sample(frames)
                surveys = {
                    frames: sample.final_survey(source, method, stack.data_range, block.neighbours)
                }
            source = surveys[frames].within(block.area)
        yield Task(block, stack.load(frames, block.area), source, stack.data_range, method)


def restore_block(task: Task, receiver: Receiver) -> None:
    """Survey the block, and restore its own frames. They keep the margins of its area."""
    (frames, area, _, neighbours), pixels, source, data_range, method = task
    own = frames.positions()
    for at, survey, prepared in surveyed_runs(pixels, own, source, method, data_range, neighbours):
        if method.wrap and not area.is_part:
            prepared = np.take(prepared, area.columns.seen, axis=2, mode="wrap")
            survey = survey.within(area)
        wanted = range(max(own.start - at.start, 0), min(own.stop, at.stop) - at.start)
        run = Run(prepared, survey, wanted, frames.seen[as_slice(at)], area, neighbours)
        with part(len(wanted) / len(own)):
            restore_run(run, method, receiver)


class Recording(NamedTuple):
    """All that a block gave, in a form that can be sent to another process."""

    steps: list[Iterate]
    frames: list[Restored]

    @classmethod
    def of(cls, task: Task, with_steps: bool = False) -> "Recording":
        recording = cls([], [])

        def keep(step: Iterate) -> None:
            recording.steps.append(step._replace(image=partial(np.asarray, step.image())))

        restore_block(task, Receiver(recording.frames.append, keep if with_steps else None))
        return recording

    def replay(self, receiver: Receiver) -> None:
        if receiver.on_step:
            for step in self.steps:
                receiver.on_step(step)
        for frame in self.frames:
            receiver.on_frame(frame)


def _work_on(tasks: Iterator[Task], elsewhere: Map | None, with_steps: bool) -> Iterator[Work]:
    """These are maps, as a loop's variable would keep a block in memory during the next one."""
    if not elsewhere:
        return map(lambda task: partial(restore_block, task), tasks)  # noqa: C417
    recordings = elsewhere(partial(Recording.of, with_steps=with_steps), tasks)
    return map(lambda recording: recording.replay, recordings)  # noqa: C417


def _joining(block: Block, joiner: Joiner, receiver: Receiver) -> Receiver:
    """Cuts the margins off a block's results, and fades them into those of earlier blocks."""
    on_frame, on_step = receiver

    def join_frame(one: Restored) -> None:
        image = joiner.join(one.frame, block.area, one.image)
        on_frame(one._replace(image=image, facts=one.facts._replace(axis=block.axis)))

    def cut_step(step: Iterate) -> None:
        # A step is not faded into those of other areas, which may have taken fewer.
        assert on_step
        on_step(step._replace(image=lambda: Joiner().join(0, block.area, step.image())))

    return Receiver(join_frame, cut_step if on_step else None)
