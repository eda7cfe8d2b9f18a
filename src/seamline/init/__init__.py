"""Initialisers: a first segmentation to train from, since from none the networks collapse."""

from seamline.init import select  # noqa: F401  (the initialisers that it imports register themselves)
from seamline.init.initialiser import InitialSegmentation, Problem, register

__all__ = ["InitialSegmentation", "Problem", "register"]
