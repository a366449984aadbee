"""One self-contained HTML page for a batch: a table, and pictures and a curve for each image."""

from sosboost.engine.results.report.crop import Frame, Preview, make_preview
from sosboost.engine.results.report.page import Report

__all__ = ["Frame", "Preview", "Report", "make_preview"]
