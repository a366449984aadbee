"""`sosboost preview`."""

from typing import Any

import click

from sosboost.boosting.method import AUTO, Method
from sosboost.boosting.schemes import SCHEME_NAMES
from sosboost.cli import options
from sosboost.cli.help import Command
from sosboost.cli.run import build, image_options, request_from
from sosboost.cli.values import Rectangle, Suggested

_PLAIN = "none"
_FROM_ONE = click.IntRange(min=1)


@click.command("preview", cls=Command)
@click.argument("image", type=options.PATH_OR_PIPE)
@click.option(
    "-o", "--output", type=click.Path(), required=True, metavar="SHEET", help="The sheet to draw."
)
@click.option(
    "--crop",
    type=Rectangle(),
    metavar="X,Y,W,H",
    help="Left, top, width and height in pixels. Default: the most detailed part.",
)
@click.option("--frame", type=_FROM_ONE, metavar="N", help="Of a stack. Default: the middle one.")
@options.count("--channel", 1, "Of a file with several channels or series.")
@options.sigma("auto")
@options.noise_model
@click.option(
    "--strength",
    "strengths",
    type=options.POSITIVE,
    multiple=True,
    default=(0.7, 1, 1.4),
    show_default=True,
    help="A strength to show. May be repeated.",
)
@options.keep_grain
@options.defects
@options.no_data
@options.data_range
@options.denoiser
@options.params
@options.preset
@options.neighbours
@click.option(
    "--scheme",
    type=Suggested([*SCHEME_NAMES, _PLAIN]),
    default=AUTO,
    show_default=True,
    metavar="NAME",
    help=f"As for boost, or {_PLAIN} for what denoise gives.",
)
@options.max_pixels
@options.jobs
@options.quiet
def command(image: str, scheme: str, **flags: Any) -> None:
    """Show a crop at several strengths, and what each removes.

    The noise is estimated on the whole picture. Only the crop is denoised and checked, so a full
    run can differ a little.

    \b
    Examples:
      sosboost preview photo.jpg -o sheet.png
      sosboost preview stack.tif -o sheet.png --frame 40 --crop 200,120,160,160
    """
    from sosboost.engine.commands.previewing import View, preview_file
    from sosboost.engine.results.console import open_console
    from sosboost.engine.running.originals import guarding_originals

    request = request_from(flags | {"inputs": (image,)})
    method = build(Method, flags, scheme=None if scheme == _PLAIN else scheme)
    view = View(flags["strengths"], flags["crop"], flags["frame"], flags["channel"])
    with open_console(request.quiet) as console, guarding_originals(request):
        preview_file(request, image_options(flags, method), view, console)
