"""`sosboost examples`."""

from pathlib import Path

import click

from sosboost.cli import options
from sosboost.cli.help import Command


@click.command("examples", cls=Command)
@click.argument("folder", type=options.PATH)
@options.quiet
def command(folder: Path, quiet: bool) -> None:
    """Write a few noisy images to try the other commands on.

    FOLDER gets photos/ with added noise, their originals/, and cells.tif, a simulated time-lapse.
    No file is replaced.

    \b
    Examples:
      sosboost examples try
      sosboost boost try/photos -o try/clean --reference try/originals
    """
    from sosboost.engine.commands.examples import write_examples
    from sosboost.engine.results.console import open_console

    with open_console(quiet) as console:
        write_examples(folder)
        console.note(f"wrote photos/, originals/ and cells.tif in {folder}")
