"""Add noise, estimate it, and make it uniform."""
