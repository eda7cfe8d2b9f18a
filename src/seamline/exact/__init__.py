"""Exact Bayesian segmentation with an unknown number of changes."""

__all__: list[str] = []
