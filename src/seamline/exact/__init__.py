"""Exact Bayesian segmentation with an unknown number of changes."""

from seamline.exact._bernoulli import Bernoulli
from seamline.exact._exponential import Exponential
from seamline.exact._graphical import Graphical
from seamline.exact._independent import Independent
from seamline.exact._multivariate import FullCovariance
from seamline.exact._online import Online
from seamline.exact._poisson import Poisson
from seamline.exact._regression import Regression
from seamline.exact._result import ExactSegmentation
from seamline.exact._segment import segment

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
