"""From the flags of a denoising command to a batch and its exit code."""

from dataclasses import fields
from typing import Any, NoReturn, TypeVar

import click
from click.core import ParameterSource

from sosboost.boosting.method import Boosting, Method
from sosboost.cli.help import REPEATED, TYPED
from sosboost.engine.commands.compare.grid import AXES
from sosboost.engine.planning.request import ImageOptions, NoiseProfile, Request
from sosboost.engine.text import listed, read_text
from sosboost.errors import UsageError

Built = TypeVar("Built", Request, ImageOptions, Method, Boosting)


def build(kind: type[Built], flags: dict[str, Any], **others: Any) -> Built:
    """A dataclass from the flags that share its fields' names."""
    names = {field.name for field in fields(kind)}
    return kind(**{name: value for name, value in flags.items() if name in names} | others)


def request_from(flags: dict[str, Any]) -> Request:
    if not flags["inputs"] and flags.get("files_from") is None:
        raise UsageError("no INPUT: name a file, a folder or -; --help has examples")
    return build(Request, flags, command=click.get_current_context().meta.get(TYPED, ()))


def image_options(flags: dict[str, Any], method: Method) -> ImageOptions:
    sigma, path = flags.get("sigma"), flags.get("noise")
    sources = {
        "--sigma": sigma != "auto" and sigma,
        "--noise": path,
        "--noise-from": flags.get("noise_from"),
    }
    if len(given := [name for name, value in sources.items() if value]) > 1:
        raise UsageError(f"{given[0]} and {given[1]} both say what the noise is; choose one")
    if not (sigma or given):
        sigma = flags.get("add_noise")
    profile = path and NoiseProfile(str(path), read_text(path))
    sigma = None if sigma == "auto" else sigma
    return build(ImageOptions, flags, method=method, sigma=sigma, noise=profile)


def given_in(context: click.Context) -> set[str]:
    """The options that the user typed."""
    source_of = context.get_parameter_source
    return {name for name in context.params if source_of(name) is ParameterSource.COMMANDLINE}


def _notes_on_repeats(context: click.Context) -> list[str]:
    repeated = context.meta.get(REPEATED, ())
    names = [max(param.opts, key=len) for param in repeated if param.name in AXES]
    if not names:
        return []
    return [f"only the last {listed(names)} will run; `sosboost compare` runs them all"]


def run_denoising(flags: dict[str, Any], **fixed: str) -> NoReturn:
    """`fixed` holds the parts of the method that the command has no option for."""
    from sosboost.engine.results.console import open_console
    from sosboost.engine.running.batch import denoise_files

    context = click.get_current_context()
    given = given_in(context)
    notes = _notes_on_repeats(context)
    if flags["config"]:
        from sosboost.cli.config import apply_config

        notes += apply_config(context, flags, given)
    if "tolerance" in given and not flags["baseline"]:
        raise UsageError("--tolerance has no effect without --baseline")
    request = request_from(flags)
    method = build(Method, flags, boosting=build(Boosting, flags), **fixed)
    options = image_options(flags, method)
    with open_console(request.quiet) as console:
        for note in notes:
            console.note(note)
        code = denoise_files(request, options, console)
    context.exit(code)
