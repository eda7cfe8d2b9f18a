"""Initialisers: a first segmentation to train from, since from none the networks collapse."""

from seamline.init import closed_form, clusters  # noqa: F401  (they register themselves)
from seamline.init.initialiser import InitialSegmentation, Problem, register

__all__ = ["InitialSegmentation", "Problem", "register"]
