"""Denoise channels that show the same things together, through their principal components."""
