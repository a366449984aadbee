"""Schemes that run a denoiser several times, their parameters and their convergence."""
