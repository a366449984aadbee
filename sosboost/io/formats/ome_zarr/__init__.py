"""OME-Zarr, through zarr. It is a folder, so it is read from and written to a path."""

from sosboost.io.formats.ome_zarr.reader import content_if_no_picture, read, read_header
from sosboost.io.formats.ome_zarr.writer import write

__all__ = ["content_if_no_picture", "read", "read_header", "write"]
