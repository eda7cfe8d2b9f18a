"""Fitting a model: the closed-form start, then Lightning."""
