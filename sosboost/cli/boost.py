"""`sosboost boost`."""

from typing import Any

import click

from sosboost.boosting.method import AUTO
from sosboost.boosting.schemes import SCHEME_NAMES
from sosboost.cli import options
from sosboost.cli.help import Command
from sosboost.cli.run import run_denoising
from sosboost.cli.values import Suggested


@click.command("boost", cls=Command)
@options.files
@options.denoiser
@options.params
@options.preset
@options.noise
@options.stacks
@click.option(
    "--scheme",
    type=Suggested(SCHEME_NAMES),
    default=AUTO,
    show_default=True,
    metavar="NAME",
    help=f"{', '.join(SCHEME_NAMES)}. auto is learned for bm3d, epll, tv and wavelet, and sos "
    "for the other built-in denoisers, with any SOS parameter or with --preset paper. For your "
    "own, a trial chooses.",
)
@options.rho_and_tau
@options.iteration
@options.batch
def command(**flags: Any) -> None:
    """Denoise, then improve on the result. The best picture.

    INPUT is an image, a folder of images, or - for standard input. Boosting parameters that are
    left out come from the config, then from the preset for the denoiser and the noise level.

    \b
    Examples:
      sosboost boost photos/ -o clean/
      sosboost boost original.png --add-noise 25 -d ksvd --preset paper --log psnr.csv
      sosboost boost tests/img --add-noise 25 --baseline last.jsonl
    """
    run_denoising(flags)
