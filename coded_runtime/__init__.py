"""Optimisation on workers that straggle."""

__version__ = "0.1.0"
