"""TIFF, with BigTIFF, ImageJ and OME. Each page is written back under its own tags."""

from sosboost.io.formats.tiff.reader import content_if_no_picture, read, read_header
from sosboost.io.formats.tiff.writer import write

__all__ = ["content_if_no_picture", "read", "read_header", "write"]
