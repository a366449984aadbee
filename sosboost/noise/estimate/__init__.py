"""Measure a picture's noise from the picture alone."""
