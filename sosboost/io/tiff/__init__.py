"""TIFF, with BigTIFF, ImageJ and OME. Each page is written back under its own tags."""

from sosboost.io.tiff.reader import read
from sosboost.io.tiff.writer import write

__all__ = ["read", "write"]
