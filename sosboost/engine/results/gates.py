"""Quality gates: each image must reach a PSNR floor, and keep up with an earlier run."""

from collections.abc import Iterator, Sequence

from sosboost.boosting.method import LEARNED
from sosboost.denoisers import BUILT_IN
from sosboost.engine.planning.plan import Job
from sosboost.engine.planning.request import Request
from sosboost.engine.results.baseline import match, read_baseline
from sosboost.engine.results.records import Fields, Record, Verdict, to_json
from sosboost.engine.text import listed

_SPREADSHEET_ROUNDING = 1e-9
_SAME_NOISE_DB = 0.01
_ESTIMATE_ALLOWANCE_DB = 1.0
_FIRST_RELEASE = "0.1.0"
# The first three come after the PSNR is measured, and the others have warnings of their own.
_UNCOMPARED_SETTINGS = ("format", "quality", "dtype", "seed", "add_noise")


class Gates:
    def __init__(self, request: Request, jobs: Sequence[Job]) -> None:
        self._request = request
        baseline = read_baseline(request.baseline) if request.baseline else {}
        self.predates_auto = any(
            record.version == _FIRST_RELEASE and record.log_version is None
            for record in baseline.values()
        )
        self.ran_untried_sos = any(map(_ran_untried_sos, baseline.values()))
        partners = match(list(baseline), jobs)
        self._earlier = {label: baseline.pop(name) for label, name in partners.items()}
        self.missing = {
            name: _verdict("fail", "in the baseline, but not in this run", record.psnr)
            for name, record in baseline.items()
        }

    def judge(self, record: Record) -> Verdict | None:
        """None if the run has no gate."""
        if not self._request.is_gated:
            return None
        floor, earlier = self._request.min_psnr, self._earlier.get(record.input)
        psnr, before = record.psnr, earlier.psnr if earlier else None
        if psnr is None and (floor is not None or before is not None or record.status == "failed"):
            return _verdict("fail", "its PSNR could not be measured", before)
        faults, remark = [], None
        if psnr is not None and floor is not None and psnr < floor:
            faults.append(f"PSNR {psnr:.3f} dB is below --min-psnr {floor:g}")
        if self._request.baseline and before is None:
            remark = "the baseline has no PSNR to compare with"
        elif earlier and not self._reaches(psnr, before):
            remark = self._excuse(earlier, record)
            if remark is None:
                faults.append(
                    f"PSNR {psnr:.3f} dB is below the baseline's {before:.3f} dB "
                    f"by more than {self._request.tolerance:g}"
                )
        if faults:
            return _verdict("fail", "; ".join(faults), before, psnr)
        return _verdict("pass", remark, before, psnr)

    def _reaches(self, psnr: float | None, before: float | None, allowance: float = 0) -> bool:
        if psnr is None or before is None:
            return False
        return psnr >= before - self._request.tolerance - allowance - _SPREADSHEET_ROUNDING

    def _excuse(self, earlier: Record, record: Record) -> str | None:
        """Why an image passes though it fell: the loss may be that of retrained networks.

        Any retraining gains on some pictures and loses on others. So after the learned step, the
        result and the plain pass are held to the baseline's plain pass. A new estimate of the noise
        moves the plain pass too, and gets an allowance. Any release may bring one.
        """
        is_retrained = earlier.networks != record.networks
        is_other_release = is_retrained or earlier.version != record.version
        if not (is_other_release and earlier.scores and record.scores):
            return None
        before, now = earlier.psnr, [record.psnr]
        changed, concessions, allowance = [], [], 0.0
        if is_retrained and earlier.scheme == record.scheme == LEARNED and (record.steps or 0) > 1:
            before = earlier.scores.psnr_plain
            if earlier.plain_pass == record.plain_pass:  # A shortened one is meant to score less.
                now.append(record.scores.psnr_plain)
            changed.append("the learned step")
            concessions.append("the plain pass was compared")
        passes_so = all(self._reaches(psnr, before) for psnr in now)
        if not passes_so and _is_estimated(earlier) and _is_estimated(record):
            allowance = _ESTIMATE_ALLOWANCE_DB
            changed.append("the noise estimate")
            concessions.append(f"a loss of up to {allowance:g} dB passes")
        if not all(self._reaches(psnr, before, allowance) for psnr in now):
            return None
        return (
            f"{listed(changed)} may have changed since the baseline, so "
            f"{listed(concessions)}; make a new baseline to guard the whole result"
        )

    def doubts(self, record: Record) -> Iterator[str]:
        """Warnings that the baseline's figure and this run's answer different questions."""
        earlier = self._earlier.get(record.input)
        if earlier is None or not (earlier.scores and record.scores):
            return
        if differences := _differences(earlier, record):
            yield f"the baseline was made with other options: {'; '.join(differences)}"
        if _both_differ(earlier.input_sha256, record.input_sha256):
            yield "the baseline was made from another file of this name, going by its checksum"
        before, now = earlier.scores.psnr_noisy, record.scores.psnr_noisy
        if _both_differ(earlier.seed, record.seed):
            seeds = f"--seed {earlier.seed}, and this run with {record.seed}"
            yield f"the baseline was made with {seeds}"
        elif before is not None and now is not None and abs(before - now) > _SAME_NOISE_DB:
            yield (
                "the baseline comes from another noise level or input: "
                f"before denoising it scored {before:.2f} dB, and this run {now:.2f} dB"
            )


def _verdict(
    verdict: str, why: str | None, baseline: float | None, psnr: float | None = None
) -> Verdict:
    change = None
    if baseline is not None and psnr is not None:
        change = 0.0 if psnr == baseline else psnr - baseline  # Both may be infinite.
    return Verdict(verdict=verdict, baseline=baseline, change=change, why=why)


def _ran_untried_sos(record: Record) -> bool:
    """Whether SOS ran around an outside denoiser with no trial, as every earlier release had it."""
    return record.scheme == "sos" and record.denoiser not in BUILT_IN and record.trial is None


def _is_estimated(record: Record) -> bool:
    """Whether the noise was measured in the image, and not given as a sigma or a profile."""
    if record.noise is None:
        return False
    stacks = record.noise.get("stacks")
    models = stacks if isinstance(stacks, list) else [record.noise]
    return any(isinstance(model, dict) and "profile" not in model for model in models)


def _both_differ(before: object, now: object) -> bool:
    return before is not None and now is not None and before != now


def _differences(earlier: Record, record: Record) -> list[str]:
    """A log before version 3 has no settings, and one made by hand may lack the denoiser too."""
    before, now = {}, {}
    if earlier.settings and record.settings:
        before, now = dict(earlier.settings), dict(record.settings)
        if _both_differ(before.get("add_noise"), now.get("add_noise")):
            before["sigma"] = now["sigma"] = None  # It follows the added noise.
    if earlier.denoiser and record.denoiser:
        before |= {"denoiser": earlier.denoiser, "scheme": earlier.scheme}
        now |= {"denoiser": record.denoiser, "scheme": record.scheme}
    return [
        f"{name} was {_spelled(before, name)}, and is {_spelled(now, name)}"
        for name in before | now
        if name not in _UNCOMPARED_SETTINGS and before.get(name) != now.get(name)
    ]


def _spelled(settings: Fields, name: str) -> str:
    value = settings.get(name)
    if value is None:
        return "not set"
    return value if isinstance(value, str) else to_json(value)
