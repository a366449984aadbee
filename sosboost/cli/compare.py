"""`sosboost compare`."""

from itertools import product
from typing import Any

import click

from sosboost.boosting.method import AUTO, Boosting, Method
from sosboost.boosting.schemes import SCHEME_NAMES
from sosboost.cli import options
from sosboost.cli.help import Command
from sosboost.cli.run import build, given_in, image_options, request_from
from sosboost.cli.values import DenoiserName, NoiseLevel, Suggested
from sosboost.denoisers import BUILT_IN
from sosboost.engine.commands.compare.grid import AXES, PLAIN, Combination
from sosboost.engine.planning.request import ImageOptions


@click.command("compare", cls=Command)
@options.inputs
@options.recursive
@options.switch("update", help="Run only what the log lacks, or has from other inputs or options.")
@options.max_pixels
@options.sigma("the --add-noise level, else auto")
@options.data_range
@click.option(
    "-d",
    "--denoiser",
    type=DenoiserName(),
    multiple=True,
    default=[Method.denoiser],
    show_default=True,
    metavar="NAME",
    help=f"{', '.join(BUILT_IN)}, py:MODULE:FUNCTION, cmd:TEMPLATE or onnx:FILE. May be repeated.",
)
@options.params
@options.preset
@click.option(
    "--seed",
    type=click.IntRange(min=0),
    multiple=True,
    default=[Method.seed],
    metavar="N",
    help="Seeds all that is random, such as added noise. May be repeated. Default: 0.",
)
@click.option(
    "--scheme",
    type=Suggested([PLAIN, *SCHEME_NAMES]),
    multiple=True,
    default=[AUTO],
    show_default=True,
    metavar="NAME",
    help=f"As for boost, or {PLAIN} for what denoise gives. May be repeated.",
)
@options.rho_and_tau
@options.iteration
@click.option(
    "--add-noise",
    type=NoiseLevel(),
    multiple=True,
    help="Treat the inputs as clean, and add Gaussian noise of this sigma. May be repeated.",
)
@options.reference
@click.option(
    "--log",
    type=options.PATH,
    help="Write a record for each image and combination: .jsonl or .csv.",
)
@options.json
@click.option("--table", type=options.PATH, help="Write the table of means: .md or .tex.")
@click.option("--plot", type=options.PATH, help="Draw the PSNR by step: .png, .svg or .pdf.")
@click.option("--sheet", type=options.PATH, help="Draw a crop of the first image by method: .png.")
@options.running
@options.quiet
def command(**flags: Any) -> None:
    """Measure denoisers and schemes side by side, for a paper.

    Each image runs with every combination of -d, --scheme, --add-noise and --seed, as denoise or
    boost would run it. The other options apply to all combinations.

    \b
    Examples:
      sosboost compare Set12 -d nlm -d bm3d --add-noise 25 --scheme none --scheme sos
      sosboost compare noisy/ --reference clean/ -d bm3d -d py:mine:f --table table.tex
    """
    from sosboost.cli.config import GridConfig, apply_grid_config
    from sosboost.engine.commands.compare.run import compare_files
    from sosboost.engine.results.console import open_console

    context, config = click.get_current_context(), GridConfig()
    if flags["config"]:
        config = apply_grid_config(context, flags, given_in(context))
    request = request_from(flags)
    flags["run_id"] = Method().run_id  # All combinations are one run, and share its trials.
    grid = {}
    for values in product(*(flags[axis] or [None] for axis in AXES)):
        combination = Combination(*values)
        own = config.settings_for(combination.denoiser, boosts=combination.scheme != PLAIN)
        own["params"] = own.get("params", {}) | flags["params"]
        grid[combination] = _options_for(flags | own | combination._asdict())
    with open_console(request.quiet) as console:
        for note in config.notes:
            console.note(note)
        code = compare_files(request, grid, console)
    context.exit(code)


def _options_for(flags: dict[str, Any]) -> ImageOptions:
    from sosboost.cli.config import BOOSTING_KEYS

    if flags["scheme"] == PLAIN:
        flags = flags | dict.fromkeys(BOOSTING_KEYS)
    return image_options(flags, build(Method, flags, boosting=build(Boosting, flags)))
