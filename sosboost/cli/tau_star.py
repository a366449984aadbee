"""`sosboost tau-star`."""

from typing import Any

import click

from sosboost.boosting.convergence import KSVD_LAMBDA_MIN, Convergence
from sosboost.cli import options
from sosboost.cli.help import Command
from sosboost.cli.values import NoiseLevel, Number
from sosboost.errors import UsageError

_IMAGE_OPTIONS = ("sigma", "add_noise", "reference")


@click.command("tau-star", cls=Command)
@click.option("--rho", type=Number(), default=1.0, show_default=True, help="May be negative.")
@click.option(
    "--lambda-min", type=Number(), help="The filter's smallest eigenvalue. Default: 0.0157."
)
@click.option("--lambda-max", type=Number(), help="Its largest. Default: 1.")
@click.option("--tau", type=options.POSITIVE, help="Also give the rate at this tau.")
@click.option("--image", type=options.PATH, help="Measure K-SVD's eigenvalues on this image.")
@click.option(
    "--add-noise",
    type=NoiseLevel(),
    help="The image is clean: add this noise. Default, unless --sigma is given: 25 in 255.",
)
@click.option("--sigma", type=NoiseLevel(word="auto"), help="The image has this noise, or auto.")
@click.option("--reference", type=options.PATH, help="The clean version of a noisy image.")
@options.seed
@click.option("--plot", type=options.PATH, help="Draw the rates into a .png, .svg or .pdf file.")
@options.switch("json", help="Print one JSON record. With --image it has the curves.")
def command(**flags: Any) -> None:
    """The tau with which SOS converges fastest, its rate, and the stable range.

    \b
    Examples:
      sosboost tau-star --rho 1 --tau 1
      sosboost tau-star --rho 1 --image original.png --add-noise 25 --plot convergence.png
    """
    from sosboost.engine.results.console import open_console
    from sosboost.engine.results.records import to_json

    low, high = flags["lambda_min"], flags["lambda_max"]
    if flags["image"] and (low, high) != (None, None):
        raise UsageError(
            "--image measures the eigenvalues; leave out --lambda-min and --lambda-max"
        )
    if not flags["image"] and any(flags[name] is not None for name in _IMAGE_OPTIONS):
        raise UsageError("--sigma, --add-noise and --reference need --image")
    with open_console() as console:
        if flags["plot"]:
            from sosboost.engine.commands import convergence_plot

            convergence_plot.check(flags["plot"], [flags["image"], flags["reference"]])
        experiment = None
        if flags["image"]:
            from sosboost.engine.commands.experiment import Experiment

            given = (flags[name] for name in ("image", *_IMAGE_OPTIONS, "rho", "seed"))
            experiment = Experiment.from_file(console, *given)
            low, high = experiment.eigenvalues()
        rates = Convergence(
            flags["rho"], KSVD_LAMBDA_MIN if low is None else low, 1.0 if high is None else high
        )
        curves = []
        if experiment and (flags["json"] or flags["plot"]):
            curves = experiment.curves(rates)
        record = _record(rates, flags["tau"])
        if curves:
            record["curves"] = [curve._asdict() for curve in curves]
        console.result(to_json(record) if flags["json"] else _words(rates, flags["tau"]))
        if flags["plot"]:
            convergence_plot.draw(flags["plot"], rates, curves)


def _record(rates: Convergence, tau: float | None) -> dict[str, Any]:
    names = ("rho", "tau_star", "gamma_star", "tau_max", "rho_min", "lambda_min", "lambda_max")
    record = {name: getattr(rates, name) for name in names}
    if tau is not None:
        record |= {"tau": tau, "gamma": rates.gamma(tau)}
    return record


def _words(rates: Convergence, tau: float | None) -> str:
    lines = [
        f"eigenvalues  {rates.lambda_min:.4f} to {rates.lambda_max:.4f}",
        f"tau*         {rates.tau_star:.4f} at rho {rates.rho:g}",
        f"gamma*       {rates.gamma_star:.4f}, the share of the error that a step leaves",
        f"stable for   0 < tau < {rates.tau_max:.4f} and rho > {rates.rho_min:.4f}",
    ]
    if tau is not None:
        gamma = rates.gamma(tau)
        lines.append(f"gamma        {gamma:.4f} at tau {tau:g}{', which diverges' * (gamma >= 1)}")
    return "\n".join(lines)
