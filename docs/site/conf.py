"""Sphinx's settings for `make docs`.

The source folder is the repository's root, so the pages' links work as they do in a clone. A linked
file that is not a page, such as a config, is copied into the site.
"""

import shutil
from pathlib import Path

from sosboost import __version__

project = "sosboost"
release = __version__
html_title = f"sosboost {release}"
html_theme = "furo"
html_show_copyright = html_copy_source = False

extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc", "sphinx_click"]
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "docs/**"]
exclude_patterns = [".*", "out"]  # These are large, and would be searched for pages.
myst_heading_anchors = 4
smartquotes = False  # They would turn the two hyphens of an option into a dash.
highlight_language = "text"
default_role = "literal"
autodoc_typehints = "none"
numpydoc_show_class_members = False


def add_sidebar(app, page: str, source: list[str]) -> None:
    """Sphinx wants the list of pages in the first one, where a clone would show it as code."""
    if page == root_doc:
        source[0] += "\n" + Path(app.confdir, "sidebar.txt").read_text("utf-8")


def add_index(app, error: Exception | None) -> None:
    if not error:
        shutil.copy(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app) -> None:
    app.connect("source-read", add_sidebar)
    app.connect("build-finished", add_index)
