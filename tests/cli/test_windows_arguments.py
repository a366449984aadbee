"""What the shells of Windows leave to a program, tried on any system."""

import os
import sys
from pathlib import Path
from types import SimpleNamespace

import click
import pytest

from sosboost import cli


def test_wildcards_reach_sosboost_as_they_were_typed(image, monkeypatch):
    image("s1.png"), image("s[1].png")
    monkeypatch.setattr(click.core, "os", SimpleNamespace(**vars(os) | {"name": "nt"}))
    monkeypatch.setattr(
        sys, "argv", ["sosboost", "denoise", "s[1].png", "-o", "out/", "--sigma", "0"]
    )
    with pytest.raises(SystemExit, match=r"^0$"):
        cli.main()
    assert [path.name for path in Path("out").glob("*.png")] == ["s[1].png"]


def test_the_home_folder_is_expanded_in_paths(image, run, workspace, monkeypatch):
    image("home/a.png")
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(workspace / "home"))
    monkeypatch.setattr(cli, "_ON_WINDOWS", False)
    for param in cli.main.get_command(None, "denoise").params:  # so that each is put back
        monkeypatch.setattr(param, "type", param.type)
    monkeypatch.setattr(cli, "_ON_WINDOWS", True)
    run("denoise ~/a.png -o ~/out/ --log=~/log.csv --sigma 0")
    assert Path("home/out/a.png").exists() and Path("home/log.csv").exists()
