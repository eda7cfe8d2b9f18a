"""Initialisers: a first segmentation to train from, since from none the networks collapse."""

from seamline.init import closed_form  # noqa: F401  (the initialisers register themselves)
from seamline.init.initialiser import InitialSegmentation, Problem, register
from seamline.init.mixtures import clusters  # noqa: F401

__all__ = ["InitialSegmentation", "Problem", "register"]
