"""Elastic basis pursuit for diffusion MRI."""

__version__ = "0.1.0"
