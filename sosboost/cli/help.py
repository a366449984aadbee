"""Help that is grouped by topic, and advice for a command line that lacks its command."""

import inspect
import os
import re
from collections import Counter
from collections.abc import Sequence
from difflib import get_close_matches

import click

from sosboost.engine.text import command_line

TYPED = "sosboost.typed"
"""The key in a context's `meta` of the words that the user typed."""
REPEATED = "sosboost.repeated"
"""The key in a context's `meta` of the options that were typed more than once."""

COMMANDS = {
    "Denoising": ("boost", "denoise", "preview", "estimate", "examples"),
    "Measuring": ("compare",),
    "Fitting to your images": ("tune", "train-prior"),
    "From the paper": ("share-disagreement", "tau-star"),
}
_TOPICS = {
    "Files": "files-from output recursive format dtype quality update skip-existing max-pixels",
    "Noise": "sigma noise noise-from strength keep-grain "
    "remove-hot-pixels remove-stripes rician wrap denoise-alpha no-data data-range",
    "Stacks": "neighbours sequence",
    "Denoiser": "denoiser param preset seed",
    "Boosting": "scheme rho tau sigma-scale steps tol",
    "Measuring": "add-noise reference log json report table plot sheet junit "
    "min-psnr baseline tolerance",
    "Running": "config jobs scheduler fail-fast dry-run quiet help",
}
_TOPIC_OF = {name: topic for topic, names in _TOPICS.items() for name in names.split()}
_OTHER = "Options"
_FEW_OPTIONS = 12


class Command(click.Command):
    """Lists its options under their topics, unless they are few."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        _, _, typed = self.make_parser(ctx).parse_args(list(args))
        ctx.meta[REPEATED] = [param for param, count in Counter(typed).items() if count > 1]
        return super().parse_args(ctx, args)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        options = [each for each in self.get_params(ctx) if isinstance(each, click.Option)]
        topic_of = _TOPIC_OF if len(options) > _FEW_OPTIONS else {}
        for topic in (_OTHER, *_TOPICS):
            members = (each for each in options if topic_of.get(_name(each), _OTHER) == topic)
            rows = [_plain(*row) for each in members if (row := each.get_help_record(ctx))]
            if rows:
                with formatter.section(topic):
                    formatter.write_dl(rows)
        if any(each.secondary_opts for each in options):
            formatter.write_paragraph()
            formatter.write_text("Each on/off option also has a --no- form.")


def _name(option: click.Option) -> str:
    return max(option.opts, key=len).removeprefix("--")


def _plain(names: str, meaning: str) -> tuple[str, str]:
    """Without the `--no-` form and click's ranges, such as [x>=1], which errors state anyway."""
    meaning = re.sub(r"(; |(?<=\[))[\d<=]*x[<>]=?\d+(; )?", "", meaning).removesuffix("[]")
    return names.partition(" / ")[0], meaning.strip()


def write_commands(group: click.Group, ctx: click.Context, formatter: click.HelpFormatter) -> None:
    """Each command with the whole of its first paragraph."""
    width = max(map(len, group.list_commands(ctx)))
    for topic, names in COMMANDS.items():
        rows = []
        for name in names:
            command = group.get_command(ctx, name)
            summary = inspect.cleandoc((command and command.help) or "").partition("\n\n")[0]
            rows.append((name.ljust(width), " ".join(summary.split())))
        with formatter.section(topic):
            formatter.write_dl(rows)


def suggestion_for(words: Sequence[str]) -> str | None:
    """What to type instead, if `words` do not begin with a command."""
    known = [name for names in COMMANDS.values() for name in names]
    if not words or words[0] in (*known, "-h", "--help", "--version", "--"):
        return None
    first, *rest = words
    named = next((word for word in rest if word in known), None)
    close = get_close_matches(first.lower(), known, n=1)
    if named and first.startswith("-"):
        rest.remove(named)
        problem, meant = "the command comes first", [named, first, *rest]
    elif close and not os.path.lexists(first) and not re.search(r"[./\\]", first):
        problem, meant = f"no such command {first!r}", [close[0], *rest]
    elif any(word == "-" or os.path.lexists(word) or re.search(r"[./\\*]", word) for word in words):
        problem, meant = "the command is missing", ["boost", *words]
    elif first.startswith("-"):
        return None
    else:
        return f"no such command {first!r}; choose from {', '.join(known)}"
    return f"{problem}; did you mean: {command_line(['sosboost', *meant])}"
