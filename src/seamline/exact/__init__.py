"""Exact Bayesian segmentation with an unknown number of changes."""

from seamline.exact.api import segment
from seamline.exact.bernoulli import Bernoulli
from seamline.exact.exponential import Exponential
from seamline.exact.graphical import Graphical
from seamline.exact.independent import Independent
from seamline.exact.multivariate import FullCovariance
from seamline.exact.online import Online
from seamline.exact.poisson import Poisson
from seamline.exact.regression import Regression
from seamline.exact.result import ExactSegmentation

__all__ = [
    "Bernoulli",
    "ExactSegmentation",
    "Exponential",
    "FullCovariance",
    "Graphical",
    "Independent",
    "Online",
    "Poisson",
    "Regression",
    "segment",
]
