"""The `sosboost` command: flags in, exit code out.

Nothing in this package may import NumPy or numba when it is loaded, so that help is instant.
"""

import atexit
import gc
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import Any

import click

from sosboost import __version__
from sosboost.cli.help import COMMANDS, TYPED, suggestion_for, write_commands
from sosboost.errors import SosboostError

INTERRUPTED = 130
_ON_WINDOWS = os.name == "nt"


class _Refusal(click.ClickException):
    """An error in one line, without click's usage text around it."""

    def __init__(self, message: str, exit_code: int) -> None:
        from sosboost.engine.text import printable

        super().__init__(printable(" ".join(message.splitlines())))
        self.exit_code = exit_code  # type: ignore[misc]


@contextmanager
def _one_line_errors() -> Iterator[None]:
    try:
        yield
    except click.exceptions.NoArgsIsHelpError:
        raise
    except click.UsageError as error:
        raise _Refusal(error.format_message(), error.exit_code) from None
    except SosboostError as error:
        raise _Refusal(str(error), error.exit_code) from None


@contextmanager
def _prompt_interruption() -> Iterator[None]:
    """Treat SIGTERM and SIGHUP like Ctrl-C, and let no second signal cut the tidying short."""
    names = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")
    signals = [getattr(signal, name) for name in names if hasattr(signal, name)]
    if threading.current_thread() is not threading.main_thread():
        signals = []
    previous = {number: signal.getsignal(number) for number in signals}
    heeded = [number for number in signals if previous[number] != signal.SIG_IGN]  # as by nohup

    received = []

    def interrupt(which: int, _frame: object) -> None:
        received.append(which)
        for number in heeded:
            signal.signal(number, signal.SIG_IGN)
        raise KeyboardInterrupt

    for number in heeded:
        signal.signal(number, interrupt)
    try:
        yield
    except KeyboardInterrupt as interruption:
        with suppress(OSError):
            click.echo(
                " ".join(["Interrupted.", *getattr(interruption, "__notes__", ())]), err=True
            )
        if sys.__stderr__ in (sys.stderr, None):  # and not captured by a program that called us
            if received == [signal.SIGINT]:
                _die_of_ctrl_c()
            os._exit(INTERRUPTED)  # a normal exit would wait for threads that are deep in a kernel
        raise click.exceptions.Exit(INTERRUPTED) from None
    finally:
        for number in heeded:
            signal.signal(number, previous[number])


def _die_of_ctrl_c() -> None:
    """A shell leaves its loop only if its child dies of the signal. It reports 130 all the same."""
    if not _ON_WINDOWS and any(map(os.isatty, (0, 1, 2))):
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        signal.raise_signal(signal.SIGINT)


def _reopen_closed_streams() -> None:
    """After `>&-` or `2>&-`, Python has None for the stream; let its text go nowhere."""
    for name in ("stdout", "stderr"):
        if getattr(sys, name) is None:
            setattr(sys, name, open(os.devnull, "w"))  # noqa: PTH123, SIM115 - kept until exit


class _WindowsPath(click.Path):
    """A path whose ~ is expanded here, since the shells of Windows hand it on as it is."""

    def __init__(self, plain: click.Path) -> None:
        vars(self).update(vars(plain))

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if isinstance(value, str) and value[:2] in ("~", "~/", "~\\"):
            value = os.path.expanduser(value)  # noqa: PTH111 - a Path would drop a final slash
        return super().convert(value, param, ctx)


class _Commands(click.Group):
    """Loads each command from its module of the same name, when it is needed."""

    def main(self, *args: Any, **extra: Any) -> Any:
        # Click would expand wildcards and variables in every argument, even in a quoted one.
        extra.setdefault("windows_expand_args", False)
        return super().main(*args, **extra)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return [name for names in COMMANDS.values() for name in names]

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.list_commands(ctx):
            return None
        command = import_module(f"{__name__}.{cmd_name.replace('-', '_')}").command
        for param in command.params if _ON_WINDOWS else ():
            if isinstance(param.type, click.Path):
                param.type = _WindowsPath(param.type)
        return command

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta[TYPED] = ("sosboost", *args)
        with _one_line_errors():
            if not ctx.resilient_parsing and (advice := suggestion_for(args)):
                raise click.UsageError(advice)
            return super().parse_args(ctx, args)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        write_commands(self, ctx, formatter)

    def invoke(self, ctx: click.Context) -> Any:
        # Set before NumPy loads, so that its BLAS starts no threads outside the -j budget.
        os.environ.update(OPENBLAS_NUM_THREADS="1", VECLIB_MAXIMUM_THREADS="1")
        atexit.register(gc.freeze)  # or Python spends 0.3 s on collecting numba's objects at exit
        _reopen_closed_streams()
        with _prompt_interruption(), _one_line_errors():
            return super().invoke(ctx)


@click.group(
    "sosboost",
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="sosboost", message="%(prog)s %(version)s")
def main() -> None:
    """Denoise images and folders of them, with SOS boosting around any denoiser.

    \b
    Examples:
      sosboost preview photos/a.jpg -o sheet.png
      sosboost boost photos/ -o clean/
      sosboost boost original.png --add-noise 25 -d ksvd --log psnr.csv
      sosboost denoise - -o - --sigma 8 < in.png > out.png

    Exit codes: 0 done, 1 a file failed, 2 wrong usage, 3 a quality gate failed, 130 interrupted.
    """
