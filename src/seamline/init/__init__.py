"""Initialisers: a first segmentation to train from, since from none the networks collapse."""

from seamline.init import closed_form  # noqa: F401  (it registers itself, and those it compares)
from seamline.init.initialiser import InitialSegmentation, Problem, register

__all__ = ["InitialSegmentation", "Problem", "register"]
