"""Denoise frames that are in memory. The method is in core.py."""
