"""Rerun the paper's three tables on the images in FOLDER, beside the published averages.

OUT gets a log and a table from `sosboost compare` for each, so an interrupted run carries on.
"""

import csv
import json
import subprocess
from pathlib import Path

import click

from benchmarks.runs import SOSBOOST, mean_of, print_row, print_table

CONFIGS = Path(__file__).parents[1] / "configs" / "paper"
PUBLISHED = Path(__file__).with_name("published.csv")


def compared(folder: Path, out: Path, config: str) -> list[dict]:
    """The records of one table."""
    command = [*SOSBOOST, "compare", folder, "--config", CONFIGS / f"{config}.toml", "--json"]
    command += ["--update", "--log", out / f"{config}.jsonl", "--table", out / f"{config}.md"]
    done = subprocess.run(list(map(str, command)), stdout=subprocess.PIPE)
    if done.returncode:  # The command has said why.
        raise SystemExit(done.returncode)
    return [json.loads(line) for line in done.stdout.splitlines()]


def print_beside(paper: dict[str, str], records: list[dict]) -> None:
    wanted = paper["denoiser"], float(paper["sigma"])
    cell = [each for each in records if (each["denoiser"], each["sigma"]) == wanted]
    plain = mean_of("psnr", [each for each in cell if each["scheme"] is None])
    boosted = mean_of("psnr", [each for each in cell if each["scheme"]])
    their_plain, their_boosted = float(paper["psnr_plain"]), float(paper["psnr_boosted"])
    gain, their_gain = boosted - plain, their_boosted - their_plain
    short = {"PSNR": boosted < their_boosted - 0.10, "gain": gain < 0.6 * their_gain - 0.05}
    print_row(
        *(paper["config"], paper["denoiser"], paper["sigma"]),
        *(plain, boosted, gain),
        *(their_plain, their_boosted, their_gain),
        ", ".join(name for name, is_short in short.items() if is_short),
    )


@click.command(help=__doc__)
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.argument("out", type=click.Path(file_okay=False, path_type=Path))
def main(folder: Path, out: Path) -> None:
    published = list(csv.DictReader(PUBLISHED.read_text().splitlines()))
    configs = dict.fromkeys(paper["config"] for paper in published)
    records = {config: compared(folder, out, config) for config in configs}
    figures = ["Plain", "Boosted", "Gain"]
    theirs = [f"Paper: {figure.lower()}" for figure in figures]
    print_table(["Config", "Denoiser", "Sigma", *figures, *theirs, "Short in"])
    for paper in published:
        print_beside(paper, records[paper["config"]])


if __name__ == "__main__":
    main()
