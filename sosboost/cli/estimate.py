"""`sosboost estimate`."""

from dataclasses import replace
from typing import Any

import click

from sosboost.boosting.method import Method
from sosboost.cli import options
from sosboost.cli.help import Command
from sosboost.cli.run import image_options, request_from


@click.command("estimate", cls=Command)
@options.inputs
@click.option(
    "-o",
    "--output",
    type=click.Path(),
    metavar="PROFILE",
    help="Save one image's noise as a .json profile, for --noise.",
)
@options.recursive
@options.noise_from
@options.no_data
@options.json
@options.max_pixels
@options.jobs
def command(**flags: Any) -> None:
    """Say what noise an image has.

    INPUT is an image, a folder of images, or - for standard input. Sigma is in the file's units.

    \b
    Examples:
      sosboost estimate photo.jpg
      sosboost estimate photo.jpg -o camera.json
      sosboost estimate -r scans/ --json
    """
    from sosboost.engine.planning.plan import make_plan
    from sosboost.engine.results.console import open_console

    request, chosen = request_from(flags), image_options(flags, Method())
    jobs, found = make_plan(replace(request, output=None))

    from sosboost.engine.commands.estimating import estimate_files

    with open_console() as console:
        code = estimate_files(request, chosen, jobs, found, console)
    click.get_current_context().exit(code)
