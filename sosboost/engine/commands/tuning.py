"""`tune`: cut crops from clean files, search on half of them, and write the result as a config."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from functools import partial
from itertools import zip_longest
from pathlib import Path
from threading import Event
from typing import Any, NamedTuple

import numpy as np
import tomli_w
from numpy.typing import NDArray

from sosboost.amount import Amount
from sosboost.blocks.run import Running, restore_stack
from sosboost.blocks.stack import NoisyStack
from sosboost.boosting.method import AUTO, CONFIG_VERSION, LEARNED, Boosting, Method
from sosboost.boosting.recipe import check_method
from sosboost.boosting.search import CHECKS, Tuned, better_scheme, tune
from sosboost.compute.metrics import psnr
from sosboost.compute.threads import budget, ordered_map
from sosboost.engine.commands.samples import Sample, samples_in
from sosboost.engine.results.console import Advance, Console, progress_bar
from sosboost.engine.tasks.work import publishing
from sosboost.errors import DivergenceError, UsageError
from sosboost.noise.add import add_noise
from sosboost.restore.results import Iterate, Receiver

_SMALLEST_CROP = 16
_HIGHEST_PSNR = 100.0
_RIVALS = (LEARNED, AUTO)
_WHOLE = Running(whole_frames=True)
_CONFIG_HEADING = "# Written by `sosboost tune`. PSNR in dB, on crops that the search did not see:"


@dataclass(frozen=True)
class Tuning:
    method: Method
    sigmas: Sequence[Amount]
    crops: int
    crop_size: int
    gray: bool
    evaluations: int
    most_steps: int
    min_gain: float
    data_range: float | None
    max_pixels: int
    jobs: int | None


class Finding(NamedTuple):
    """What is best at one noise level. `learned` and `untuned` are mean PSNRs, as in `tuned`."""

    tuned: Tuned
    learned: float
    untuned: float
    scheme: str | None
    """What to use in place of the tuned parameters, if anything."""


def tune_files(paths: Sequence[Path], output: Path, task: Tuning, console: Console) -> None:
    check_method(task.method)
    if any(sigma.value == 0 for sigma in task.sigmas):
        raise UsageError("tuning needs a sigma above 0")
    crops = _choose_crops(paths, task)
    searched, checked = crops[::2], crops[1::2]
    console.note(f"searching on {len(searched)} crops, checking on {len(checked)} others")
    results: dict[float, Finding] = {}
    total, stop = len(task.sigmas) * (task.evaluations + CHECKS + len(_RIVALS)), Event()
    with (
        progress_bar(total, "evaluations", quiet=console.quiet) as advance,
        budget(task.jobs, stop),
    ):
        try:
            for sigma in task.sigmas:
                level = np.median([sigma.of(c.data_range) * 255 / c.scale.span for c in crops])
                found = _find(task, sigma, searched, checked, advance)
                results[float(f"{level:.4g}")] = found
                if not console.quiet:
                    console.result(_report(f"{sigma.value:g}{'%' * sigma.percent}", found))
        finally:
            stop.set()
    with publishing(output) as target:
        target.write(_config(task.method, results).encode())


def _find(
    task: Tuning,
    sigma: Amount,
    searched: Sequence[Sample],
    checked: Sequence[Sample],
    advance: Advance,
) -> Finding:
    def with_sos(crops: Sequence[Sample], boosting: Boosting) -> NDArray:
        curves = _curves(replace(task.method, boosting=boosting), sigma, crops)
        advance(1)
        return np.array(curves)

    def with_scheme(scheme: str) -> NDArray:
        curves = _curves(replace(task.method, scheme=scheme), sigma, checked)
        advance(1)
        return np.array([curve[-1] for curve in curves])

    search, check = partial(with_sos, searched), partial(with_sos, checked)
    tuned = tune(search, check, task.evaluations, task.most_steps, task.min_gain)
    learned, untuned = map(with_scheme, _RIVALS)
    scheme = better_scheme(tuned, learned, untuned, task.min_gain)
    return Finding(tuned, float(learned.mean()), float(untuned.mean()), scheme)


def _choose_crops(paths: Sequence[Path], task: Tuning) -> list[Sample]:
    """Crops that do not overlap, from as many files as possible."""
    random = np.random.default_rng(task.method.seed)
    chosen = [paths[index] for index in random.permutation(len(paths))[: task.crops]]
    by_file = []
    for path in chosen:
        samples = samples_in(path, task.max_pixels, task.data_range)
        crops = [crop for sample in samples for crop in _grid(sample, task.crop_size)]
        # Crops with contrast come first, as they hold most of a whole image's error.
        appeal = [crop.pixels.std(dtype=np.float64) * random.uniform(0.5, 1) for crop in crops]
        picks = (crops[index] for index in np.argsort(appeal)[::-1][: task.crops])
        by_file.append(
            [replace(c, pixels=(c.gray() if task.gray else c.pixels).copy()) for c in picks]
        )
    # With several files, crops go in pairs, so that each file serves the search and the check.
    run = 2 if len(chosen) < task.crops else 1
    runs = [[crops[at : at + run] for at in range(0, len(crops), run)] for crops in by_file]
    crops = [crop for turn in zip_longest(*runs, fillvalue=[]) for pair in turn for crop in pair]
    if len(crops) < 2:
        raise UsageError(
            f"{paths[0]}: too little to tune on; two crops of {_SMALLEST_CROP}x{_SMALLEST_CROP} "
            "pixels that are not flat are the least"
        )
    return crops[: task.crops]


def _grid(sample: Sample, size: int) -> list[Sample]:
    height, width, _ = sample.pixels.shape
    side = min(size, height, width, max(height, width) // 2)
    if side < _SMALLEST_CROP:
        return []
    tops, lefts = (range(n % side // 2, n - side + 1, side) for n in (height, width))
    crops = (sample.pixels[top : top + side, left : left + side] for top in tops for left in lefts)
    return [replace(sample, pixels=c) for c in crops if np.isfinite(c).all() and c.min() < c.max()]


def _curves(method: Method, sigma: Amount, crops: Sequence[Sample]) -> list[list[float]]:
    """The PSNR of each crop after each step. It is -inf from where a run diverged."""

    def curve(numbered: tuple[int, Sample]) -> list[float]:
        index, crop = numbered
        level, scores = sigma.of(crop.data_range), list[float]()
        steps = method.boosting.steps or 1

        def score(step: Iterate) -> None:
            nonlocal steps
            steps = step.total
            scores.append(min(psnr(crop.pixels, step.image(), crop.data_range), _HIGHEST_PSNR))

        noisy = add_noise(crop.pixels[None], level, method.seed, f"crop {index}")
        with suppress(DivergenceError):
            stack = NoisyStack(noisy, level, crop.data_range)
            restore_stack(stack, method, Receiver(lambda _: None, score), _WHOLE)
        return scores + [-math.inf] * (steps - len(scores))

    return list(ordered_map(curve, enumerate(crops)))


def _report(sigma: str, finding: Finding) -> str:
    tuned = finding.tuned
    found = tuned.parameters
    strength = f"strength {tuned.best_strength:g}"
    boosting = f"rho {found.rho:g}, tau {found.tau}, sigma-scale {found.sigma_scale:g}"
    lines = [
        f"sigma {sigma}",
        f"  plain                       {tuned.plain:6.2f} dB",
        f"  plain at its best strength  {tuned.plain_at_best:6.2f} dB  {strength}",
        f"  boosted by SOS, {tuned.boosted_steps:2} steps    {tuned.boosted:6.2f} dB  {boosting}",
        f"  boosted by the learned step {finding.learned:6.2f} dB",
        f"  boost with no config        {finding.untuned:6.2f} dB",
        f"  {_verdict(finding)}",
    ]
    return "\n".join(lines)


def _verdict(finding: Finding) -> str:
    tuned = finding.tuned
    plain = max(tuned.plain, tuned.plain_at_best)
    if finding.scheme == AUTO:
        return "nothing surely beats boost with no config, so the scheme stays auto"
    if finding.scheme == LEARNED:
        return f"the learned step gains {finding.learned - plain:.2f} dB over the best plain pass"
    if tuned.helps:
        return f"SOS gains {tuned.boosted - plain:.2f} dB over the best plain pass"
    return "boosting does not help enough here, so one step is written"


def _config(method: Method, results: dict[float, Finding]) -> str:
    """One noise level gives plain options; several give rows to interpolate between."""
    config: dict[str, Any] = {"denoiser": method.denoiser}
    if method.preset != "default":
        config["preset"] = method.preset
    rows, lines = {}, [_CONFIG_HEADING]
    for sigma, (tuned, learned, _, scheme) in sorted(results.items()):
        row = {"scheme": scheme} | asdict(tuned.parameters)
        rows[sigma] = {name: value for name, value in row.items() if value is not None}
        lines.append(
            f"# sigma {sigma:g}: plain {tuned.plain:.2f}, at its best strength "
            f"{tuned.plain_at_best:.2f}, SOS {tuned.boosted:.2f}, learned step {learned:.2f}"
        )
    if len(rows) == 1:
        [row] = rows.values()
        # Beside a scheme, the parameters of SOS would count as given by the user.
        config |= {"scheme": row["scheme"]} if "scheme" in row else row
    else:
        if any("scheme" in row for row in rows.values()):
            config = {"version": CONFIG_VERSION} | config
        config["by_sigma"] = [{"sigma": sigma} | row for sigma, row in rows.items()]
    if method.params:
        config["params"] = dict(method.params)
    return "\n".join([*lines, tomli_w.dumps(config)])
