"""`sosboost train-prior`."""

from pathlib import Path
from typing import Any

import click

from sosboost.cli import options
from sosboost.cli.help import Command


@click.command("train-prior", cls=Command)
@options.clean_inputs
@click.option("-o", "--output", type=options.PATH, required=True, help="The .npz file to write.")
@options.recursive
@options.count("--components", 200, "Gaussians in the mixture.", most=2048)
@options.count("--iterations", 60, "Rounds of training, each on a fresh sample of patches.")
@options.data_range
@options.seed
@options.max_pixels
@options.jobs
@options.quiet
def command(inputs: tuple[str, ...], output: Path, **flags: Any) -> None:
    """Train EPLL's prior on your own clean images.

    \b
    Examples:
      sosboost train-prior samples/ -o cells.npz
      sosboost boost photos/ -o clean/ -d epll -p prior=cells.npz
    """
    from sosboost.compute.threads import budget
    from sosboost.denoisers.epll.training import train
    from sosboost.engine.commands.samples import clean_files, samples_in
    from sosboost.engine.results.console import open_console, progress_bar
    from sosboost.engine.tasks.work import publishing

    rounds = flags["iterations"]
    with open_console(flags["quiet"]) as console, budget(flags["jobs"]):
        planes = [
            sample.gray_to_255()
            for path in clean_files(inputs, flags["recursive"], output, console)
            for sample in samples_in(path, flags["max_pixels"], flags["data_range"])
        ]
        with progress_bar(rounds, "iterations", quiet=console.quiet) as advance:
            prior = train(planes, flags["components"], rounds, flags["seed"], lambda: advance(1))
        with publishing(output) as target:
            prior.save(target)
        console.note(f"wrote {output}; use it with -d epll -p prior={output}")
