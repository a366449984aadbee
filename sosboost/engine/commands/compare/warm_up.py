"""Keep what a method needs only once out of the times that a comparison gives.

The first image of a method would wait for kernels to compile or load, and for a `py:` denoiser's
process and imports. That can take far longer than the denoising, and make a plain pass look slower
than the boosting around it. So each thread first tries the method on a small picture.
"""

import io
import threading
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from sosboost.amount import Amount
from sosboost.boosting.method import AUTO, LEARNED, Boosting, Method
from sosboost.denoisers import BUILT_IN
from sosboost.denoisers.names import DenoiserSpec
from sosboost.engine.planning.plan import Job
from sosboost.engine.planning.request import ImageOptions
from sosboost.engine.tasks.denoising import Denoising
from sosboost.engine.tasks.work import Loader
from sosboost.io.files import describe

_SIDE = 48
_NOISE = Amount(10, percent=True)


class _Warmed(threading.local):
    def __init__(self) -> None:
        self.methods: set[Hashable] = set()


_warmed = _Warmed()


def warm_up(work: Denoising, job: Job, load: Loader) -> None:
    """`job` is the one that follows. It will report whatever fails here."""
    method = _brief(work.options.method)
    key = method.denoiser, method.scheme
    if key in _warmed.methods or DenoiserSpec.parse(method.denoiser).prefix == "cmd":
        return  # A program starts anew for each call.
    with suppress(Exception):
        source = job.source
        picture = describe(source) if isinstance(source, Path) else load(source, job.label)
        options = ImageOptions(method, work.options.sigma and _NOISE, add_noise=_NOISE)
        small = Job("warm-up", "warm-up", _gray_square(picture.stacks[0].shape[3]))
        replace(work, options=options)(small, Loader(load.max_pixels), lambda *_: None)
    _warmed.methods.add(key)


def _brief(method: Method) -> Method:
    """It needs the same code as `method`, but few steps and no trial."""
    scheme = method.chosen_scheme
    if method.denoiser not in BUILT_IN:
        scheme = LEARNED if method.scheme in (AUTO, LEARNED) else None
    return replace(method, scheme=scheme, boosting=Boosting(steps=2), by_sigma={}, tol=None)


def _gray_square(channels: int) -> bytes:
    file = io.BytesIO()
    np.save(file, np.full((_SIDE, _SIDE, channels), 128, np.uint8).squeeze())
    return file.getvalue()
