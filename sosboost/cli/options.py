"""Options that several commands share, each as a decorator."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from sosboost.boosting.method import PRESETS, Method
from sosboost.cli.values import (
    DenoiserName,
    Neighbours,
    NoiseLevel,
    Number,
    Rectangle,
    Suggested,
    WholeNumber,
    parse_params,
)
from sosboost.denoisers import BUILT_IN
from sosboost.engine.planning.request import DEFAULT_TOLERANCE
from sosboost.io.formats.table import DEFAULT_MAX_PIXELS, FORMATS

Decorator = Callable[[Any], Any]

PATH = click.Path(readable=False, path_type=Path)
PATH_OR_PIPE = click.Path(readable=False, allow_dash=True)
POSITIVE = Number(above=0)


def together(*decorators: Decorator) -> Decorator:
    """One decorator for several, which keep their order in the help."""

    def decorate(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def switch(name: str, *short: str, help: str) -> Decorator:
    """A flag with a `--no-` form, so that the command line can undo a config."""
    return click.option(*short, f"--{name}/--no-{name}", default=False, help=help)


def count(name: str, default: int, help: str, least: int = 1, most: int | None = None) -> Decorator:
    kind = click.IntRange(least, most)
    return click.option(name, type=kind, default=default, show_default=True, metavar="N", help=help)


clean_inputs = click.argument("inputs", metavar="CLEAN...", nargs=-1, type=PATH_OR_PIPE)
inputs = click.argument("inputs", metavar="INPUT...", nargs=-1, type=PATH_OR_PIPE)
recursive = switch("recursive", "-r", help="Enter subfolders.")
json = switch("json", help="Print a JSON record for each image.")
quiet = switch("quiet", "-q", help="Print only errors. An image's notes still reach the log.")
denoiser = click.option(
    "-d",
    "--denoiser",
    type=DenoiserName(),
    default=Method.denoiser,
    show_default=True,
    metavar="NAME",
    help=f"{', '.join(BUILT_IN)}, py:MODULE:FUNCTION, cmd:TEMPLATE or onnx:FILE.",
)
params = click.option(
    "-p",
    "--param",
    "params",
    multiple=True,
    metavar="KEY=VALUE",
    callback=lambda _context, _option, pairs: parse_params(pairs),
    help="A setting of the denoiser. May be repeated.",
)
preset = click.option(
    "--preset",
    type=click.Choice(PRESETS),
    default=Method.preset,
    show_default=True,
    help="Tuned settings, quicker ones, or the published ones.",
)
seed = click.option(
    "--seed",
    type=click.IntRange(min=0),
    default=Method.seed,
    metavar="N",
    help="Seeds all that is random, such as added noise. Default: 0.",
)
jobs = click.option(
    "-j",
    "--jobs",
    type=click.IntRange(min=1),
    metavar="N",
    help="Threads in all, BLAS included. Default: the cores this process may use.",
)
data_range = click.option(
    "--data-range",
    type=POSITIVE,
    help="The span from black to white, and the PSNR peak. "
    "Default: what the file declares, or inferred for floats.",
)
no_data = click.option(
    "--no-data",
    type=Number(),
    metavar="VALUE",
    help="Pixels of this value are missing, and stay as they are. Default: a GeoTIFF's own value.",
)
max_pixels = click.option(
    "--max-pixels",
    type=WholeNumber(min=1),
    default=DEFAULT_MAX_PIXELS,
    show_default=True,
    metavar="N",
    help="Refuse an image, from its header, if more pixels must be in memory at once.",
)

files = together(
    inputs,
    click.option(
        "--files-from",
        type=PATH_OR_PIPE,
        metavar="LIST",
        help="Take the inputs from this file, or -, a line each or separated by NULs.",
    ),
    click.option(
        "-o",
        "--output",
        type=PATH_OR_PIPE,
        metavar="OUT",
        help="A file, a folder that mirrors the inputs, or - for standard output.",
    ),
    recursive,
)


def sigma(default: str) -> Decorator:
    return click.option(
        "--sigma",
        type=NoiseLevel(word="auto"),
        help="The noise's standard deviation in the file's units, a share of the data range such "
        f"as 10%, or auto. 0 leaves the pixels alone. Default: {default}.",
    )


noise_from = click.option(
    "--noise-from",
    type=Rectangle(),
    metavar="X,Y,W,H",
    help="Measure the noise in this rectangle alone: left, top, width and height in pixels.",
)
noise_model = together(
    click.option(
        "--noise", type=PATH, metavar="PROFILE", help="Use the noise that `estimate -o` saved."
    ),
    noise_from,
)

keep_grain = click.option(
    "--keep-grain",
    type=Number(at_least=0),
    metavar="SHARE",
    help="Mix this share of the removed brightness noise back in, such as 0.3.",
)

defects = together(
    switch("remove-hot-pixels", help="Replace hot and dead pixels first."),
    switch("remove-stripes", help="Subtract row and column banding first."),
)

neighbours = click.option(
    "--neighbours",
    type=Neighbours(),
    metavar="auto|N",
    help="In a stack, bm3d also uses N frames on each side. Default: auto, up to 8 where the "
    "frames are alike. 0 denoises each frame alone.",
)
stacks = together(
    neighbours, switch("sequence", help="Treat numbered files, or a DICOM series, as one stack.")
)

noise = together(
    sigma("the --add-noise level, else auto"),
    noise_model,
    click.option("--strength", type=POSITIVE, help="A factor: 1.2 smooths more, and 0.8 less."),
    keep_grain,
    defects,
    switch("denoise-alpha", help="Denoise alpha too, and the pixels that it hides."),
    switch("rician", help="Remove the bias of magnitude MRI, which lifts its dark parts."),
    switch("wrap", help="Join the left and right edges, as in a 360-degree panorama."),
    no_data,
    data_range,
)

rho_and_tau = together(
    click.option(
        "--rho", type=Number(), help="How much of the last result is added to the noisy picture."
    ),
    click.option(
        "--tau",
        type=Number(above=0, word="star"),
        help="The step size, or star for the one that converges fastest.",
    ),
)

iteration = together(
    click.option(
        "--sigma-scale",
        type=POSITIVE,
        help="A factor on the denoiser's sigma after the first step.",
    ),
    click.option(
        "--steps",
        type=click.IntRange(min=1),
        metavar="N",
        help="Denoiser calls, the first included.",
    ),
    click.option(
        "--tol", type=Number(at_least=0), help="Stop once a step moves less than this, in sigmas."
    ),
)

reference = click.option(
    "--reference", type=PATH, help="A clean file or folder to measure against."
)
running = together(
    click.option("--config", type=PATH, help="A TOML file of options. Flags beat it."),
    jobs,
    click.option("--scheduler", metavar="ADDRESS", help="Run the files on a Dask cluster."),
)

batch = together(
    click.option(
        "--format",
        type=Suggested(FORMATS),
        metavar="NAME",
        help="Write png, tiff, jpeg, npy, fits... Default: OUT's extension, else the input's.",
    ),
    click.option(
        "--dtype",
        type=click.Choice(["float32", "uint16", "uint8"]),
        help="The type of the output's pixels. Default: the input's.",
    ),
    click.option("--quality", type=click.IntRange(1, 100), metavar="N", help="Of lossy outputs."),
    switch(
        "update",
        help="Redo only the outputs that the log does not show to be current; without --log, "
        "those that are older than their inputs. With --log, a retouched output is kept.",
    ),
    switch("skip-existing", help="Leave every output that exists, even a stale one."),
    max_pixels,
    click.option(
        "--add-noise",
        type=NoiseLevel(),
        help="Treat the inputs as clean: add Gaussian noise of this sigma, and measure.",
    ),
    seed,
    reference,
    click.option("--log", type=PATH, help="Write a record for each image: .jsonl or .csv."),
    json,
    click.option("--report", type=PATH, help="Write an .html page of pictures and curves."),
    click.option("--table", type=PATH, help="Write the figures and verdicts as an .md table."),
    click.option("--junit", type=PATH, help="Write the verdicts as .xml, for a CI server."),
    click.option("--min-psnr", type=Number(), metavar="DB", help="Exit 3 if a PSNR is below this."),
    click.option(
        "--baseline",
        type=PATH,
        metavar="LOG",
        help="Exit 3 if an image in this log is now worse, or missing.",
    ),
    click.option(
        "--tolerance",
        type=Number(at_least=0),
        default=DEFAULT_TOLERANCE,
        show_default=True,
        metavar="DB",
        help="How far an image may fall below its baseline.",
    ),
    running,
    switch("fail-fast", help="Stop at the first file or gate that fails."),
    switch(
        "dry-run",
        help="Print which input would become which output or be refused, forecast memory and "
        "size, and stop.",
    ),
    quiet,
)
