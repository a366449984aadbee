"""`sosboost tune`."""

from pathlib import Path
from typing import Any

import click

from sosboost.boosting.method import LEAST_GAIN, Method
from sosboost.cli import options
from sosboost.cli.help import Command
from sosboost.cli.values import NoiseLevel, Number


@click.command("tune", cls=Command)
@options.clean_inputs
@click.option("-o", "--output", type=options.PATH, required=True, help="The TOML file to write.")
@options.recursive
@options.denoiser
@options.params
@options.preset
@click.option(
    "--sigma",
    "sigmas",
    type=NoiseLevel(),
    multiple=True,
    required=True,
    help="The noise to add, in the files' units or as a share such as 10%. May be repeated.",
)
@options.data_range
@options.count("--budget", 28, "Evaluations for each sigma.", least=6)
@options.count("--max-steps", 4, "The most denoiser calls to consider.", least=2)
@click.option(
    "--min-gain",
    type=Number(at_least=0),
    default=LEAST_GAIN,
    show_default=True,
    metavar="DB",
    help="Prefer one step unless boosting gains more than this.",
)
@options.count("--crops", 16, "Half are searched on, and half check the result.", least=2)
@options.count("--crop-size", 128, "Their side in pixels.", least=16)
@options.switch("gray", help="Tune on the luminance of colour images.")
@options.seed
@options.max_pixels
@options.jobs
@options.quiet
def command(inputs: tuple[str, ...], output: Path, **flags: Any) -> None:
    """Find the best way to boost a denoiser.

    Adds noise to crops of CLEAN images, and searches rho, tau, sigma-scale and steps. On other
    crops it weighs the result against the learned step. The file it writes works as --config.

    \b
    Examples:
      sosboost tune samples/ -d nlm --sigma 25 -o tuned.toml
      sosboost tune samples/ -d py:mine:denoise --sigma 10 --sigma 30 -o tuned.toml
    """
    from sosboost.engine.commands.samples import clean_files
    from sosboost.engine.commands.tuning import Tuning, tune_files
    from sosboost.engine.results.console import open_console

    method = Method(flags["denoiser"], flags["params"], flags["preset"], "sos", seed=flags["seed"])
    task = Tuning(
        method,
        flags["sigmas"],
        flags["crops"],
        flags["crop_size"],
        flags["gray"],
        flags["budget"],
        flags["max_steps"],
        flags["min_gain"],
        flags["data_range"],
        flags["max_pixels"],
        flags["jobs"],
    )
    with open_console(flags["quiet"]) as console:
        tune_files(clean_files(inputs, flags["recursive"], output, console), output, task, console)
