"""The commands that are no batch of denoising: preview, tune, estimate, tau-star, examples."""
