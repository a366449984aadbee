"""Denoise one file."""
