"""`tau-star --plot`: the rate over rho and tau, and an experiment's error and PSNR by step."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sosboost.boosting.convergence import Convergence
from sosboost.engine.planning.safety import check_writes
from sosboost.engine.tasks.work import publishing
from sosboost.errors import UsageError, import_extra

if TYPE_CHECKING:
    from sosboost.engine.commands.experiment import Curve

_SUFFIXES = (".png", ".svg", ".pdf")


def check(path: Path, inputs: Sequence[Path | None]) -> None:
    """Refuse, before any work, a plot that could not be written."""
    if path.suffix.lower() not in _SUFFIXES:
        raise UsageError(f"{path}: a plot must end in {', '.join(_SUFFIXES)}")
    import_extra("matplotlib", "plot", "--plot")
    check_writes([(each, "an input") for each in inputs if each], [(path, "the plot")])


def draw(path: Path, rates: Convergence, curves: "Sequence[Curve]") -> None:
    from matplotlib.figure import Figure

    panels = 1 if not curves else 2 if curves[0].psnr is None else 3
    figure = Figure((5 * panels, 4), layout="constrained")
    axes = figure.subplots(1, panels, squeeze=False)[0]
    figure.colorbar(_draw_rates(axes[0], rates), label="rate (blank: diverges)")
    if curves:
        _draw_steps(axes[1:], curves)
    with publishing(path) as target:
        figure.savefig(target, format=path.suffix[1:].lower(), dpi=110)


def _draw_rates(axes: Any, rates: Convergence) -> Any:
    lowest = max(rates.rho_min, min(-2, 1.5 * rates.rho))
    rhos = np.linspace(lowest, max(3, 1.5 * rates.rho), 241)[1:]
    taus = np.linspace(0, max(2.2, 1.2 * rates.tau_star), 161)[1:]
    at_rho = [replace(rates, rho=float(rho)) for rho in rhos]
    gammas = [[each.gamma(float(tau)) for each in at_rho] for tau in taus]
    surface = axes.contourf(rhos, taus, gammas, np.linspace(0, 1, 21))
    axes.plot(rhos, [each.tau_star for each in at_rho], "w:", label="tau*")
    axes.plot(rhos, [each.tau_max for each in at_rho], "m-", label="largest stable tau")
    axes.plot(rates.rho, rates.tau_star, "ro", label=f"tau* = {rates.tau_star:.2f}")
    axes.set(xlabel="rho", ylabel="tau", ylim=(0, taus[-1]), title="Rate of convergence")
    axes.legend(facecolor="silver")
    return surface


def _draw_steps(axes: Any, curves: "Sequence[Curve]") -> None:
    best = -np.inf
    for name, _, gamma, errors, psnrs in curves:
        steps = np.arange(1, len(errors) + 1)
        (line,) = axes[0].semilogy(steps, errors, label=f"{name}, rate {gamma:.2f}")
        bound = np.maximum(errors[0] * gamma ** (steps - 1), min(errors))
        axes[0].semilogy(steps, bound, ":", color=line.get_color())
        if psnrs:
            best = max(best, *psnrs)
            axes[1].plot(steps, psnrs, label=name)
            axes[1].set(ylabel="dB", title="PSNR", ylim=(best - 3, best + 0.2))
    axes[0].set(title="Distance from the fixed point (dotted: bound)")
    for each in axes:
        each.set(xlabel="step")
        each.legend()
